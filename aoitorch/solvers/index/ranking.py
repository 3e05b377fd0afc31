"""From the relaxed problem's values and multipliers to an index policy."""

import itertools

import torch
from torch import Tensor

from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU
from aoitorch.policies.guarantees import GuaranteeQueues
from aoitorch.policies.index import ClusterOptions, IndexPolicy, units_taken
from aoitorch.solvers.index.classes import Groups
from aoitorch.solvers.index.cluster_list import spread_levels
from aoitorch.solvers.index.clusters import IN_USE
from aoitorch.solvers.index.positions import Positions
from aoitorch.solvers.index.relaxation import Relaxation

_MOST_SOLO_LEVELS = 32  # more of them lower the cost by under 0.1%
_MOST_OPTIONS_OF_A_LENGTH = 72
_LONGEST_PERMUTED = 3  # in a longer cluster, the best-ranked source is decoded first
_MOST_SUBCHANNELS_WITH_A_SPARE = 2
# A source whose budget is slack still has a μ × budget of this share of its cost, so that its
# virtual queue has a multiplier to raise.
_LEAST_SHARE = 1e-3


def index_policy(radio: Radio, classes: Groups, relaxed: Relaxation) -> IndexPolicy:
    """The policy at the relaxed multipliers, with its virtual queues still off."""
    actions, dual, process = relaxed.actions, relaxed.dual, relaxed.process
    events, units = actions.success.shape[-1], process.units
    values = dual.delta_v.cpu().flatten(1, 2)[:, relaxed.cell]
    values, attempt = values.tensor_split([process.gain_contexts * units * events], -1)
    values = values.unflatten(-1, (-1, units, events)).sum(2)  # only a state's own context counts
    if not process.general_by:
        values *= process.states(1, CPU).can_send[..., None]
    delta_v = values[..., 0]
    if events > 1:  # weigh the next shadowing states as a typical delivery does
        law = actions.success[:, :, : actions.positions.solo].sum(2).float().clamp(min=1e-30)
        law = (law / law.sum(-1, keepdim=True)).repeat_interleave(values.shape[1] // events, dim=1)
        delta_v = (values * law[:, :, None]).sum(-1)

    columns = solo = spread_levels(actions.positions.solo, _MOST_SOLO_LEVELS)
    options = None
    if relaxed.merit is not None:
        options = _options(actions.positions, solo, relaxed.merit)
        if (
            radio.subchannels <= _MOST_SUBCHANNELS_WITH_A_SPARE
            and options.level.shape[1] == 2 < radio.sources
        ):
            options = _with_a_spare(options)
        columns = options.level[options.level >= 0].unique()
        level = torch.searchsorted(columns, options.level).where(options.level >= 0, -1)
        options = options._replace(level=level)
    guarantees, weight = None, torch.ones_like(radio.weights)
    if dual.weight is not None:
        weight = dual.weight.cpu()[classes.group]
        least = (1 / weight).clamp(max=1) * (radio.objective == "cost")
        own = radio.process.capped(process.max_age)
        guarantees = GuaranteeQueues.of(radio, own, classes.group, least.nan_to_num(), 0 * weight)
    cost = (
        dual.cost.cpu()[classes.group] + _LEAST_SHARE * weight * radio.weights * process.cost_scale
    )
    least = cost / radio.budgets * torch.where(radio.limited, _LEAST_SHARE, _LEAST_SHARE**3)
    success = actions.success[..., None, :] if actions.combined is None else actions.combined
    power = actions.power[..., columns][classes.group].repeat(1, process.gain_contexts, 1)
    return IndexPolicy(
        ages=process.grid,
        subchannels=radio.subchannels,
        worth=(delta_v if attempt.numel() else delta_v.clamp(min=0)).flatten(1).contiguous(),
        attempt=attempt.flatten(1).contiguous() if attempt.numel() else None,
        source_kind=classes.group,
        power=power,
        chance=success[:, :, columns].sum(-1).movedim(-1, 1).flatten(1, 2)[classes.group],
        units=units_taken(radio.process, power),
        solo_levels=len(solo),
        price=dual.mu.cpu()[classes.group].maximum(least).clamp(min=1e-30),
        budget=radio.budgets,
        gain=torch.zeros_like(radio.budgets),
        options=options,
        guarantees=guarantees,
    )


def _options(positions: Positions, solo: Tensor, merit: Tensor) -> ClusterOptions:
    """Silence, each solo level, and the best clusters of each length in any decoding order.

    No cluster is much longer than the longest that the relaxed optimum uses.
    """
    lengths = positions.by_cluster(torch.ones_like(positions.cluster))
    firsts = lengths.cumsum(0) - lengths
    in_use = int(lengths.where(merit > IN_USE, 1).max())
    wanted = [one for one in lengths.unique().tolist() if 1 < one <= max(in_use + 1, 1.3 * in_use)]
    longest, blocks = wanted[-1], []

    def add(numbers: Tensor, turn: tuple[int, ...]) -> None:
        """Its sources take the positions `turn` of the clusters that start at these numbers."""
        own = numbers[:, None] + torch.tensor(turn, dtype=torch.long, device=CPU)
        rest, pad = (0, longest - len(turn)), torch.nn.functional.pad
        position = torch.tensor([*turn, *range(len(turn), longest)], device=CPU)
        level, factor = pad(positions.level[own], rest, value=-1), pad(positions.factor[own], rest)
        blocks.append((level, factor, position.expand_as(level)))

    add(solo[:1], ())
    add(solo, (0,))
    for length in wanted:
        turns = [tuple(range(length)), tuple(reversed(range(length)))]
        turns = (
            list(itertools.permutations(range(length))) if length <= _LONGEST_PERMUTED else turns
        )
        own = (lengths == length).nonzero()[:, 0]
        most = _MOST_OPTIONS_OF_A_LENGTH // len(turns) if length <= _LONGEST_PERMUTED else 8
        best = own[merit[own].topk(min(most, len(own))).indices]
        for turn in turns:
            add(firsts[best], turn)
    return ClusterOptions(*(torch.cat(part) for part in zip(*blocks, strict=True)))


def _with_a_spare(pairs: ClusterOptions) -> ClusterOptions:
    """The same options for any two of three sources: few subchannels need a wider choice."""
    pad = torch.nn.functional.pad
    parts = (
        pad(pairs.level, (0, 1), value=-1),
        pad(pairs.factor, (0, 1)),
        pad(pairs.place, (0, 1), value=2),
    )
    both = pairs.level[:, 1] >= 0
    return ClusterOptions(
        *(torch.cat([x, x[both][:, [0, 2, 1]], x[both][:, [2, 0, 1]]]) for x in parts)
    )
