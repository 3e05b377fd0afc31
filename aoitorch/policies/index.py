"""The index policy: per-source tables say who gains most from which SIC position."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from aoitorch.model.action import Transmission
from aoitorch.model.process import Process
from aoitorch.model.radio import Radio
from aoitorch.model.states import Grid, State
from aoitorch.model.tensors import lookup
from aoitorch.policies.base import Policy
from aoitorch.policies.guarantees import GuaranteeQueues

# Unspent budget lowers a multiplier by at most this much in its logarithm, so that a source with
# power to spare soon reacts when it does overspend.
LEAST_DEBT = -4.0
MOST_DEBT = 60.0  # only keeps the multiplier a float32
_EXCLUDED = -1e20


class ClusterOptions(NamedTuple):
    """W ways to use one subchannel, each for the J sources assigned to it, best first."""

    level: Tensor  # [W, J] long: a column of the policy's `power`; −1 to stay idle
    factor: Tensor  # [W, J] the share of that column's `chance` that the interference leaves
    place: Tensor  # [W, J] long: the SIC position, a permutation of 0..J − 1


class _OptionLayout(NamedTuple):
    """Those options, as each slot needs them."""

    level: Tensor  # [W, J] with idling as the last column
    in_order: Tensor  # [W, J] which of the J sources has each SIC position
    cells: Tensor  # [W, 2J] where its savings and charges are, among those of the J sources
    weights: Tensor  # [W, 2J] on them, in its total advantage


class _Deal(NamedTuple):
    """The L·J seats of step 2, by subchannel."""

    rank: Tensor  # of the source that gets each
    real: Tensor  # False where there are too few sources
    subchannel: Tensor
    order: Tensor  # [N] the decoding order where nobody interferes


@dataclass(frozen=True, eq=False)
class IndexPolicy(Policy):
    """In each slot, with μ the Lagrange multiplier of a source's power:

    1. A source's *advantage* at a level is chance × worth + attempt − μ × power. Its score is the
       largest over the first `solo_levels` levels. Only sources with a positive score may send.
    2. The L·J best scores are assigned to the subchannels 1, ..., L, then L, ..., 1, and so on.
       With `deal_by_price` they are first sorted by μ × power / worth at the last solo level,
       lowest first, which puts a source that can afford a strong signal with one that cannot.
    3. With J = 1 each sends at its best level. Otherwise each subchannel takes the option with the
       largest total advantage.
    4. Each source adds gain × (power/budget − 1) to its debt, and its μ is `price` × e^debt.
       This virtual queue holds the source to its budget in the long run, on any channel.

    With `guarantees`, a source's advantage is urgency × (chance × worth + attempt) − μ × power.

    With batteries, `worth` and `attempt` have U entries for each state, of which `units` picks a
    level's. Under combining, `power` and `chance` have Q rows for each context of the gain.

    The fields have the names of the keys in saved policies, and of the exported columns.
    """

    kind: ClassVar[str] = "index"

    ages: Grid
    subchannels: int
    worth: Tensor  # [classes, S] V(failed) − V(decoded) in each own state; 0 if it cannot send
    source_kind: Tensor  # [N] long: each source's row of `worth`
    power: Tensor  # [N, Q, C] slot-average, linear; infinite where the source may not use it
    chance: Tensor  # [N, Q, C] the probability of decoding, without interference
    solo_levels: int  # the first levels, which are for a source alone on its subchannel
    price: Tensor  # [N] positive: the first μ, in cost per unit of power
    budget: Tensor  # [N]
    gain: Tensor  # [N] of the virtual queue; 0 keeps μ fixed
    options: ClusterOptions | None = None  # None if no sources are superposed
    # [classes, S]: ranks the sources that may send, in place of their scores.
    priority: Tensor | None = None
    deal_by_price: bool = False
    # [classes, S]: V(idle) − V(failed), and 0 if it cannot send. None if those outcomes are alike.
    attempt: Tensor | None = None
    units: Tensor | None = None  # long, like `power`: the units of energy less 1; None if U = 1
    guarantees: GuaranteeQueues | None = None
    _memory: dict[str, Tensor] = field(default_factory=dict, init=False, repr=False)

    def start(self) -> None:
        self._memory.clear()

    @property
    def debt(self) -> Tensor:
        """[B, N], after at least one `act`."""
        return self._memory["debt"]

    @property
    def backlogs(self) -> Tensor:
        """[2, B, N]: the debts, and the arrears of any guarantees."""
        return self._memory["backlogs"]

    def act(self, state: State, generator: torch.Generator) -> Transmission:
        if "backlogs" not in self._memory or self.debt.shape != state.shape:
            self._memory["backlogs"] = self.price.new_zeros(2, *state.shape)
            self._memory["debt"] = self.backlogs[0]
        urgency = self.guarantees.step(self.backlogs[1], state) if self.guarantees else None
        action = self.choose(state, self.debt.exp().mul_(self.price), urgency)
        self.spend(action.power - self.budget)
        return action

    def spend(self, power: Tensor) -> None:
        """Add power [B, N] to the debts; a negative one takes back what was not sent after all."""
        self.debt.addcmul_(power, self._debt_per_power).clamp_(LEAST_DEBT, MOST_DEBT)
        if self.guarantees:
            self.debt.clamp_(min=self.least_debt)

    @cached_property
    def least_debt(self) -> Tensor:
        return least_debt(self.price, self.guarantees)

    def withheld(self, power: Tensor) -> None:
        """A held-back source owes only what it sent, but earns nothing in that slot.

        Under a guard it can never overspend, so its μ would otherwise only fall.
        """
        self.spend(self.budget * (power > 0) - power)

    @cached_property
    def _debt_per_power(self) -> Tensor:
        return self.gain / self.budget

    @cached_property
    def _first_rows(self) -> tuple[Tensor, Tensor]:
        """Where each source [N] starts in `worth`, and among the rows of `power`."""
        sources = torch.arange(len(self.price), device=self.price.device)
        return self.source_kind * self.ages.count(), sources * self.power.shape[1]

    def ranking_key(self, row: Tensor, score: Tensor) -> Tensor:
        """What the sources [B, N] are ranked by, given their entries of `worth` and scores."""
        if self.priority is None:
            return score
        return lookup(self.priority, row).masked_fill_(score <= 0, _EXCLUDED)

    def _by_level(self, table: Tensor, row: Tensor, units: Tensor | None) -> Tensor:
        return lookup(table, row if units is None else row * self.ages.units + units)

    def choose(self, state: State, price: Tensor, urgency: Tensor | None = None) -> Transmission:
        """Steps 1 to 3, at the multipliers `price` [B, N]. It changes nothing.

        `urgency` [B, N] is a factor on each source's cost, and so on its worth and attempt.
        """
        first_worth, first_level = self._first_rows
        row, price = (
            self.ages.index(state) + first_worth,
            price if urgency is None else price / urgency,
        )
        level_row = None if self.power.shape[1] == 1 else first_level + self.ages.link(state)
        score, ranking = self._ranked(row, level_row, price, urgency)
        picked = ranking if self.options is None else ranking.index_select(1, self._deal.rank)
        may_send = score.gather(1, picked) > 0
        if len(self.price) < picked.shape[1]:
            may_send &= self._deal.real
        rows = picked if level_row is None else level_row.gather(1, picked)
        power, chance, *rest = (table.index_select(0, rows.flatten()) for table in self._tables)
        own, units, sends = (
            row.gather(1, picked).view(-1, 1),
            next(iter(rest), None),
            may_send.view(-1, 1),
        )
        saving = chance.mul_(self._by_level(self.worth, own, units).where(sends, _EXCLUDED))
        charge = power * price.gather(1, picked).view(-1, 1)
        if self.attempt is not None:
            attempt = self._by_level(self.attempt, own, None if units is None else units[:, :-1])
            charge[:, :-1] -= attempt * sends
        if urgency is not None:
            saving, charge = (
                one * urgency.gather(1, picked).view(-1, 1) for one in (saving, charge)
            )
        if self.options is None:
            level, order = saving.sub_(charge).max(-1, keepdim=True).indices, self._deal.order
        else:
            level, order = self._in_clusters(saving, charge, picked, ranking)
        sent = power.gather(1, level).view(picked.shape).where(may_send, 0)
        if self.subchannels == 1:
            split = may_send.new_zeros(len(row))
        else:
            split = torch.zeros_like(row).scatter_add_(1, picked, self._deal.subchannel * may_send)
        power = torch.zeros_like(price).scatter_add_(1, picked, sent)
        return Transmission(power, order.expand_as(row), split)

    def _ranked(
        self, row: Tensor, level_row: Tensor | None, price: Tensor, urgency: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The scores [B, N], and the sources by rank: only the best L, if none superpose."""
        # Levels run along the first axis, as torch reduces that much faster than a short last one.
        power, chance, units = self._solo_tables
        if level_row is not None:
            power, chance = power[:, 0, level_row], chance[:, 0, level_row]
            units = None if units is None else units[:, 0, level_row]
        worth = self._by_level(self.worth, row, units)
        score = (chance * worth).addcmul_(power, price, value=-1)
        if self.attempt is not None:
            score += self._by_level(self.attempt, row, units)
        score = score.amax(0) if urgency is None else score.amax(0) * urgency
        key = self.ranking_key(row, score)
        if self.options is None and self.subchannels == 1:  # of equal keys, the first is taken
            return score, key.max(1, keepdim=True).indices
        if self.options is None and self.priority is None:
            return score, key.topk(self.subchannels, sorted=False).indices
        ranking = key.argsort(descending=True, stable=True)  # priorities often tie
        if self.options is None:
            return score, ranking[:, : self.subchannels]
        if self.deal_by_price:
            best = ranking[:, : len(self._deal.rank)]
            weakest = worth if units is None else worth[-1]
            ratio = (price * power[-1] / weakest).where(score > 0, torch.inf).gather(1, best)
            best.copy_(best.gather(1, ratio.argsort(stable=True)))
        return score, ranking

    def _in_clusters(
        self, saving: Tensor, charge: Tensor, picked: Tensor, ranking: Tensor
    ) -> tuple[Tensor, Tensor]:
        """From the figures [B·L·J, C + 1] of those picked: their levels, and the order [B, N]."""
        (batch, sources), deal, layout = ranking.shape, self._deal, self._option_layout
        length = layout.level.shape[1]
        figures = torch.cat([saving, charge], 1).view(batch * self.subchannels, -1).T.contiguous()
        totals = embedding_bag(layout.cells, figures, per_sample_weights=layout.weights, mode="sum")
        best = totals.max(0).indices
        in_order = layout.in_order.index_select(0, best)
        lined = picked.view(-1, length).gather(1, in_order).view(batch, -1)
        if sources < lined.shape[1]:
            real = deal.real.expand(batch, -1).reshape(-1, length).gather(1, in_order)
            lined = lined[real.view(batch, -1)].view(batch, sources)
        order = torch.cat([lined, ranking[:, lined.shape[1] :]], dim=1)
        return layout.level.index_select(0, best).view(-1, 1), order

    @cached_property
    def _option_layout(self) -> _OptionLayout:
        assert self.options is not None
        (level, factor, place), columns = self.options, self.power.shape[-1] + 1
        level = level % columns
        cells = level + 2 * columns * torch.arange(level.shape[1], device=level.device)
        weights = torch.cat([factor, -torch.ones_like(factor)], 1).to(self.power.dtype)
        return _OptionLayout(
            level, place.argsort(), torch.cat([cells, cells + columns], 1), weights
        )

    @cached_property
    def _tables(self) -> tuple[Tensor, ...]:
        """`power`, `chance` and any `units` as [N·Q, C + 1]; the last column is for idling."""
        tables = (one for one in (self.power, self.chance, self.units) if one is not None)
        return tuple(torch.nn.functional.pad(one.flatten(0, 1), (0, 1)) for one in tables)

    @cached_property
    def _solo_tables(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """Those of the solo levels, as [levels, 1, N·Q]."""
        power, chance, *units = (
            one[:, : self.solo_levels].T[:, None].contiguous() for one in self._tables
        )
        return power, chance, next(iter(units), None)

    @cached_property
    def _deal(self) -> _Deal:
        sources, device = len(self.price), self.price.device
        rounds = 1 if self.options is None else self.options.level.shape[1]
        numbers = torch.arange(rounds * self.subchannels, device=device)
        rank = numbers.view(rounds, -1).clone()
        rank[1::2] = rank[1::2].flip(1)
        rank, order = rank.T.flatten(), torch.arange(sources, device=device)
        return _Deal(rank.clamp(max=sources - 1), rank < sources, numbers // rounds, order)

    def without_clusters(self) -> Self:
        """The same with one source on each subchannel."""
        solo = ..., slice(self.solo_levels)
        units = None if self.units is None else self.units[solo]
        tables = self.power[solo], self.chance[solo]
        return replace(self, options=None, power=tables[0], chance=tables[1], units=units)

    def fits(self, radio: Radio) -> bool:
        room = radio.sources if radio.separable else radio.subchannels  # each has its own share
        alike = (len(self.price), self.subchannels) == (radio.sources, room)
        return alike and self.ages.covers(radio.process)

    def to(self, device: torch.device) -> Self:
        def moved(part: Tensor) -> Tensor:
            return (part.float() if part.is_floating_point() else part).to(device)

        changes: dict[str, Any] = {name: moved(part) for name, part in self._tensors().items()}
        options = self.options and ClusterOptions(*map(moved, self.options))
        guarantees = self.guarantees and self.guarantees.to(device)
        return replace(self, options=options, guarantees=guarantees, **changes)

    def _tensors(self) -> dict[str, Tensor]:
        parts = {one.name: getattr(self, one.name) for one in fields(self)}
        return {name: part for name, part in parts.items() if isinstance(part, Tensor)}

    def payload(self) -> dict[str, Any]:
        return {
            "grid": self.ages.payload(),
            "subchannels": self.subchannels,
            "solo_levels": self.solo_levels,
            "deal_by_price": self.deal_by_price,
            "options": self.options and self.options._asdict(),
            **({"guarantees": self.guarantees.payload()} if self.guarantees else {}),
            **{name: part.contiguous() for name, part in self._tensors().items()},
        }


def least_debt(price: Tensor, guarantees: GuaranteeQueues | None) -> Tensor:
    """[N]. Under objective=power, μ never falls below what power itself costs."""
    least = guarantees.least_price if guarantees else torch.zeros_like(price)
    return (least / price).nan_to_num().log().clamp(LEAST_DEBT, 0)


def units_taken(process: Process, power: Tensor) -> Tensor | None:
    """`IndexPolicy.units` for these powers [N, Q, C]."""
    if process.units == 1:
        return None
    return (process.units_by_row(power) - 1).clamp(0, process.units - 1)


def restore(payload: dict[str, Any], kind: type[IndexPolicy] = IndexPolicy) -> IndexPolicy:
    """The inverse of `payload`; ValueError if its parts do not fit together."""
    parts = dict(payload)
    grid, options = Grid.restored(parts.pop("grid")), parts.pop("options")
    parts["guarantees"] = GuaranteeQueues.restored(parts.get("guarantees"), len(parts["price"]))
    policy = kind(grid, options=options and ClusterOptions(**options), **parts)
    sources, columns = policy.price.shape, policy.power.shape[-1]
    by_state = [one for one in (policy.worth, policy.attempt, policy.priority) if one is not None]
    sound = (
        all(one.shape == (len(policy.worth), grid.count() * grid.units) for one in by_state)
        and sources == policy.budget.shape == policy.gain.shape == policy.source_kind.shape
        and policy.power.shape == policy.chance.shape == (*sources, grid.links, columns)
        and (grid.units == 1 or (policy.units is not None and policy.units.max() < grid.units))
        and 0 <= policy.source_kind.min() <= policy.source_kind.max() < len(policy.worth)
        and 1 <= policy.subchannels <= sources[0]
        and 1 <= policy.solo_levels <= columns
        and all(bool((part > 0).all()) for part in (policy.power, policy.price, policy.budget))
        and all(part.isfinite().all() for part in (*by_state, policy.chance, policy.gain))
    )
    if sound and (listed := policy.options):
        sound = (
            listed.level.shape == listed.factor.shape == listed.place.shape
            and -1 <= listed.level.min() <= listed.level.max() < columns
            and (listed.place.sort(-1).values == Transmission.of(listed.place).order).all()
        )
    if not sound:
        raise ValueError("its tables are inconsistent")
    return policy
