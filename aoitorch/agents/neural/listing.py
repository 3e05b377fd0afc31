"""Which queues a network may use on a radio, found by asking the scheme."""

from dataclasses import replace

import torch
from torch import Tensor

from aoitorch.errors import TooLargeError
from aoitorch.model.action import Choice
from aoitorch.model.channels.base import TIE_MARGIN
from aoitorch.model.radio import Radio
from aoitorch.model.schemes import SubchannelScheme
from aoitorch.model.tensors import CPU
from aoitorch.policies.queue_list import MOST_PERMUTED, Kind, QueueList

# The levels of each place in queues of two, and in longer ones: 144 pairs and 125 triples.
_PAIR_LEVELS, _LONGER_LEVELS = 12, 5
_LEVEL_SPACING = 1.6  # the power at which the chosen levels crowd towards the strongest
MOST_BUDGETS_PER_TRY = 30  # times N: a queue whose weakest level costs more would never be used
_MOST_ENTRIES = 2**25  # over all sources: about 2 GB of tables


def spread_levels(radio: Radio, count: int) -> Tensor:
    """At most `count` transmitting levels, closer together where the powers differ most."""
    if count >= radio.idle:
        return torch.arange(radio.idle, device=CPU)
    place = torch.linspace(0, 1, count + 1, dtype=torch.float64, device=CPU)
    place = place if radio.absolute_levels else place[:-1] ** _LEVEL_SPACING
    levels: Tensor = torch.unique((place * (radio.idle - 1)).round().long())
    return levels


def queue_lengths(longest: int) -> list[int]:
    """2, 3, 4, 6, 8, 12, ... and `longest`: their places then number about 3.5 × longest."""
    ladder = {base << shift for base in (2, 3) for shift in range(longest.bit_length())}
    return sorted(length for length in ladder | {longest} if 2 <= length <= longest)


def longest_queue(radio: Radio) -> int:
    """The most sources that the scheme lets share one subchannel."""
    if isinstance(radio.scheme, SubchannelScheme):
        return radio.scheme.longest_queue(radio.sources)
    return 1 if radio.separable else radio.sources


def fixed_order(radio: Radio) -> Tensor:
    """The decoding order [N] that the scheme prescribes; empty if it takes any."""
    everyone, unsplit = torch.arange(radio.sources, device=CPU), torch.tensor(False, device=CPU)
    forward, backward = (
        radio.scheme.admit(everyone >= 0, Choice(0 * everyone, order, unsplit))[1].order
        for order in (everyone, everyone.flip(0))
    )
    return forward if radio.sources > 1 and forward.equal(backward) else everyone[:0]


def place_needs(radio: Radio, length: int, split: bool) -> tuple[Tensor, Tensor]:
    """Each place's power per unit of the level table, and its share of the slot [length].

    The first is 0 in a place that the scheme does not admit.
    """
    order = fixed_order(radio)
    order = order if len(order) else torch.arange(radio.sources, device=CPU)
    level = torch.full((1, radio.sources), radio.idle, device=CPU)
    level[0, order[:length]] = 0
    parts = 0 * level if radio.subchannels > 1 else torch.tensor([split], device=CPU)
    action = replace(radio, shadow_table=None, peak_power=None).transmit(level, order[None], parts)
    factor = action.power[0] / radio.level_table[:, 0]
    return factor[order[:length]], radio.scheme.slot_share(action)[0, order[:length]]


def list_queues(radio: Radio, levels: int, most_together: int) -> QueueList:
    """For a float64 CPU radio. Every chance is still 0."""
    solo, sources = spread_levels(radio, levels), radio.sources
    kinds, powers = [Kind(1, False, len(solo))], [radio.solo_powers_by_shadow()[..., solo].float()]
    dealt = -(-sources // radio.subchannels)
    for length in queue_lengths(min(longest_queue(radio), dealt, most_together)):
        level = _queue_levels(radio, length, levels)
        for split in (False, True) if radio.scheme.may_split else (False,):
            factor, share = place_needs(radio, length, split)
            power = radio.level_tables[..., level] * factor[:, None]
            cheapest = (power.amin((1, 3)).amax(1) / radio.budgets).min()
            if not factor.all() or (length > 2 and cheapest > MOST_BUDGETS_PER_TRY * sources):
                continue
            if radio.peak_power is not None:
                power *= power * TIE_MARGIN <= radio.peak_power.view(-1, 1, 1, 1) * share[:, None]
            kinds.append(Kind(length, split, level.shape[1]))
            powers.append(power.flatten(2).clamp(max=torch.finfo(torch.float32).max).float())
            if sum(map(Tensor.numel, powers)) > _MOST_ENTRIES:
                raise TooLargeError(
                    f"queues of {length} among {sources} sources are too many to list: use "
                    f"agent.max_together={length - 1} or less, or more scheme.subchannels"
                )
    power = torch.cat(powers, -1)
    parts = 0 if radio.separable or sources == 1 else radio.subchannels
    chance = power.new_zeros(*power.shape, 2)
    return QueueList(tuple(kinds), parts, power, chance, radio.budgets.float(), fixed_order(radio))


def _queue_levels(radio: Radio, length: int, most: int) -> Tensor:
    """Levels [length, queues]: any in a short queue, and evenly graded along a long one."""
    levels = spread_levels(radio, min(most, _PAIR_LEVELS if length == 2 else _LONGER_LEVELS))
    if length <= MOST_PERMUTED:
        return torch.cartesian_prod(*[levels] * length).T
    first, last = torch.cartesian_prod(levels, levels).T.float()
    return torch.lerp(first, last, torch.linspace(0, 1, length, device=CPU)[:, None]).round().long()


def narrowing(radio: Radio, queues: QueueList, most_together: int) -> str | None:
    """In words, the kinds of action that the scheme allows and the list lacks."""
    longest, missing = longest_queue(radio), []
    for split in (False, True) if radio.scheme.may_split else (False,):
        used = sorted({1, *(kind.length for kind in queues.kinds if kind.split == split)})
        if len(used) < longest:
            verb = "splits a slot among" if split else "superposes"
            missing.append(f"{verb} only {', '.join(map(str, used))} of up to {longest} sources")
    if not missing:
        return None
    reason = "it skips some numbers, and those that the budgets or the subchannels leave no use for"
    if max(kind.length for kind in queues.kinds) == most_together < longest:
        reason = f"raise agent.max_together={most_together} for more"
    return f"the network {' and '.join(missing)} at a time, so it may miss the optimum: {reason}"
