"""The default tabular learner: relative Q-learning of continuation values.

Q(s, a) is the known cost Σ w(Δ + ½) + β·P plus a learned continuation value C(s, a), so a change of
β acts at once. What gets decoded does not depend on the ages, and the age rule is known, so the
ACKs of an action are experience of that action in every state: they update its whole column.
"""

from typing import ClassVar

import torch
from pydantic import Field
from torch import Tensor

from aoitorch.agents import multipliers
from aoitorch.agents.base import Agent, Learner, RunPlan
from aoitorch.agents.tabular.layout import choose_layout, slots_between_tries
from aoitorch.errors import TooLargeError
from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeState, bit_values
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU, lookup, uniform
from aoitorch.policies.base import Policy
from aoitorch.policies.table import TablePolicy
from aoitorch.policies.turns import TurnsPolicy, highest_bidder
from aoitorch.settings import Real, Whole

_UPDATES = 1200  # of the tables and the multipliers, in a run of the planned length
_FEWEST_STEPS, _MOST_STEPS = 6, 48  # between updates
_MIXING_FROM = 0.8  # the saved policy mixes the greedy policies of the run's last part
_CALIBRATION_STEP = 0.6
_MOST_DEBT = 8.0  # in updates' worth of budget
_TARGET_LOAD = 0.998
_MOST_MIXED = 32
_MOST_ENTRIES_IN_ALL = 4e8


class Q(Learner):
    """Tabular Q-learning on many parallel environments."""

    name: str = "q"
    refuses: ClassVar[tuple[str, ...]] = (
        "traffic",
        "shadowing",
        "penalty",
        "scheme.subchannels",
        "system.peak_power_db",
    )
    trains_replicas: ClassVar[bool] = True

    levels: Whole = Field(default=32, ge=1, le=4096, description="a whole number, 1 to 4096")
    """The levels tried by a source that transmits alone; twice as many in a table of its own."""
    joint_levels: Whole = Field(default=12, ge=0, le=4096, description="a whole number, 0 to 4096")
    """The levels tried when several sources transmit."""
    max_entries: Whole = Field(
        default=12_000_000, ge=1000, le=4 * 10**8, description="a whole number, 1000 to 4e8"
    )
    """The limit on the table entries of one replica."""
    epsilon_start: Real = Field(default=1.0, ge=0, le=1, description="a probability, 0 to 1")
    """The chance of a random action at the start, in the environments that explore."""
    epsilon_end: Real = Field(default=0.5, ge=0, le=1, description="a probability, 0 to 1")
    """That chance at the end."""
    multiplier_step: Real = Field(default=0.1, gt=0, le=1, description="a number above 0, up to 1")
    """The first step on the logarithm of each price of power."""
    normalised_powers: bool = Field(default=False, description="true or false")
    """Whether each source's levels are scaled to average its budget, as in the paper."""

    def default_slots(self, radio: Radio) -> int:
        return min(30_000_000, max(250_000, 200_000_000 // radio.sources))

    def build(self, radio: Radio, budget: RunPlan, generator: torch.Generator) -> Agent:
        return QAgent(self, radio.normalised() if self.normalised_powers else radio, budget)


def column_update(table: Tensor, following: Tensor, heard: Tensor, visits: Tensor) -> None:
    """Move each column of C [T, S, A] towards the mean value that its action's outcomes led to.

    `following` [T, S, O] holds the value after each outcome, `heard` [T, A, O] counts the new
    outcomes, and `visits` [T, A] is the decayed count including them: the step size is new/visits.
    """
    shares = heard / visits.clamp(min=1e-9)[..., None]
    table.mul_(1 - shares.sum(-1)[:, None]).baddbmm_(following, shares.mT)


class QAgent(Agent):
    """Holds T = replicas × G tables. Half the copies are ε-greedy; the rest are greedy, and the
    multipliers follow their spending, which exploration would otherwise swamp."""

    learned = (
        *("table", "greedy", "bid", "visits", "log_price", "debt"),
        *("heard", "spent", "steps_heard", "taken", "snapshots", "mixed_updates"),
    )

    def __init__(self, settings: Q, radio: Radio, budget: RunPlan) -> None:
        self.settings, self.replicas, device = settings, budget.replicas, budget.device
        self.layout = choose_layout(
            radio, settings.levels, settings.joint_levels, settings.max_entries
        )
        if self.layout.entries * self.replicas > _MOST_ENTRIES_IN_ALL:
            raise TooLargeError(
                f"{self.replicas} replicas of {self.layout.entries:.0e} table entries do not fit: "
                "lower train.replicas or agent.max_entries"
            )
        self.radio, self.ages = radio.to(device), self.layout.ages
        # Each copy must run for many of its cycles, which are long when power is scarce.
        steps = round(min(max(slots_between_tries(radio), _FEWEST_STEPS), _MOST_STEPS))
        self.copies = max(1, min(budget.slots // (_UPDATES * steps), 8192))
        self.period = max(1, min(budget.slots // self.copies // _UPDATES, _MOST_STEPS))
        self.explorers = self.copies // 2 if self.copies > 1 else 1
        self.charted = slice(self.explorers if self.copies > 1 else 0, None)  # the greedy ones
        self.actions = self.layout.actions.to(device, torch.float32)
        self.groups, actions, self.size = self.actions.power.shape
        tables, states = self.replicas * self.groups, self.ages.count(self.size)

        age = self.ages.states(self.size, device).age
        if self.ages != radio.ages:  # the last age stands for all later ones: giving up is not free
            age = torch.where(
                age == self.ages.max_age, min(2 * self.ages.max_age, radio.ages.max_age), age
            )
        weights = self.radio.weights.view(self.groups, self.size)
        self.age_cost = (weights @ age.T.float()).repeat(self.replicas, 1)  # [T, S]
        self.successors = self.ages.successors(self.size, device)
        self.bits = bit_values(self.size, device)
        self.table_number = torch.arange(tables, device=device).view(self.replicas, 1, self.groups)

        zeros = self.age_cost.new_zeros
        self.table, self.taken = zeros(tables, states, actions), zeros(tables, states, actions)
        self.greedy, self.bid = zeros(tables, states).long(), zeros(tables, states)
        self.visits, self.heard = zeros(tables, actions), zeros(tables, actions, 2**self.size)
        self.log_price = zeros(self.replicas, radio.sources) + 1
        self.spent, self.debt = torch.zeros_like(self.log_price), torch.zeros_like(self.log_price)
        kept = min(round(_UPDATES * (1 - _MIXING_FROM)), 1 + 2_000_000 // (self.groups * states))
        self.snapshots = zeros(kept if self.layout.take_turns else 0, 2, tables, states)
        self.steps_heard = self.mixed_updates = 0
        self._worth = torch.empty_like(self.table)

    @property
    def multipliers(self) -> Tensor:
        return multipliers.prices(self.log_price, self.radio)

    def _epsilon(self, progress: float) -> float:
        start, end = self.settings.epsilon_start, self.settings.epsilon_end
        return start + (end - start) * progress

    def scalars(self, progress: float) -> dict[str, float]:
        return {"exploration/epsilon": self._epsilon(progress)}

    def act(self, state: AgeState, progress: float, generator: torch.Generator) -> Transmission:
        shape = self.replicas, self.copies, self.groups, self.size
        _, states, actions = self.table.shape
        own = self.ages.joint_index(AgeState(*(part.view(shape) for part in state)))
        self._row = own + self.table_number * states  # [replicas, copies, G]
        self._choice = choice = lookup(self.greedy, self._row)
        explorers = choice[:, : self.explorers]
        # One draw decides whether to explore and, rescaled, which action.
        draw = uniform(explorers.shape, generator) / max(self._epsilon(progress), 1e-9)
        explorers.copy_(
            torch.where(draw < 1, (draw * actions).long().clamp(max=actions - 1), explorers)
        )
        if self.layout.take_turns:
            bids = lookup(self.bid, self._row)
            bids[:, : self.explorers].masked_scatter_(
                draw < 1, uniform(draw.shape, generator) * 1e9
            )
            choice *= highest_bidder(bids)
        if self.groups == 1:
            return Transmission(
                *(part[0].index_select(0, choice.flatten()) for part in self.actions)
            )
        entry = choice + self.table_number[:1] * actions
        return Transmission.of(lookup(self.actions.power, entry).view(-1, self.groups))

    def learn(
        self,
        state: AgeState,
        action: Transmission,
        decoded: Tensor,
        following: AgeState,
        progress: float,
        generator: torch.Generator,
    ) -> None:
        _, actions, outcomes = self.heard.shape
        entry = (self._choice + self.table_number * actions) * outcomes
        for heard, bit in zip(decoded.view(*entry.shape, -1).unbind(-1), self.bits, strict=True):
            entry += heard * bit
        self.heard += torch.bincount(entry.flatten(), minlength=self.heard.numel()).view_as(
            self.heard
        )

        self.spent += action.power.view(self.replicas, self.copies, -1)[:, self.charted].mean(1)
        if progress >= _MIXING_FROM and not self.layout.take_turns:
            pairs = (self._row * actions + self._choice)[:, self.charted].flatten()
            self.taken.view(-1).index_add_(0, pairs, self.taken.new_ones(len(pairs)))
        self.steps_heard += 1
        if self.steps_heard >= self.period:
            self._update(progress)

    def _update(self, progress: float) -> None:
        load = self.spent / self.steps_heard / self.radio.budgets / _TARGET_LOAD
        if progress >= _MIXING_FROM:  # the mix spends the mean of this phase, so repay its debt
            self.debt = (self.debt + load - 1).clamp(-_MOST_DEBT, _MOST_DEBT)
            load = load + self.debt / _MOST_DEBT / 2
        step = self.settings.multiplier_step * (1 - 0.7 * min(1, progress / _MIXING_FROM))
        # Sources that queue for the slot answer a price slowly, through their tables. So the tables
        # and bids are held at the end, while large steps bring the powers to the budgets.
        calibrating = self.layout.take_turns and progress >= _MIXING_FROM
        step = _CALIBRATION_STEP if calibrating else step
        self.log_price = multipliers.log_price_step(self.log_price, load, step)

        best, bid = self._act_greedily()
        if not calibrating:
            value, self.bid = self.age_cost + best, bid
            value -= value[:, :1].clone()  # the start state is the reference
            memory = 1.5 + 60 * progress**2  # in updates: short while values move, then long
            self.visits = self.visits * (1 - 1 / memory) + self.heard.sum(-1)
            column_update(self.table, value[:, self.successors], self.heard, self.visits)
        self.heard.zero_()
        self.spent.zero_()
        self.steps_heard = 0

        if progress < _MIXING_FROM and self.mixed_updates:  # resumed with more slots
            self.mixed_updates = 0
            self.taken.zero_()
            self.debt.zero_()
        elif progress >= _MIXING_FROM:
            if self.layout.take_turns:
                slot = int((progress - _MIXING_FROM) / (1 - _MIXING_FROM) * len(self.snapshots))
                self.snapshots[slot:] = self._bids_and_powers()
            self.mixed_updates += 1

    def _act_greedily(self) -> tuple[Tensor, Tensor]:
        """Refresh the greedy actions, and return min_a β·P + C and its gain over silence [T, S]."""
        price = self.multipliers.view(self.replicas, self.groups, 1, self.size)
        charge = (self.actions.power * price).sum(-1).flatten(0, 1)
        worth = torch.add(self.table, charge[:, None], out=self._worth)
        best = worth.amin(-1)  # much faster than argmin, which few rows need
        stale = worth.gather(-1, self.greedy[..., None])[..., 0] > best
        self.greedy[stale] = worth[stale].argmin(-1)
        return best, worth[..., 0] - best

    def _bids_and_powers(self) -> Tensor:
        power = self.actions.power[..., 0].repeat(self.replicas, 1).gather(1, self.greedy)
        return torch.stack([self.bid, power])

    def freeze(self) -> list[Policy]:
        if self.layout.take_turns:
            tables = self.snapshots if self.mixed_updates else self._bids_and_powers()[None]
            parts = tables.to(CPU, copy=True).split(self.groups, dim=2)
            return [
                TurnsPolicy(self.ages, part[:, 0].clone(), part[:, 1].clone()) for part in parts
            ]
        return [self._mixture(replica) for replica in range(self.replicas)]

    def _mixture(self, replica: int) -> TablePolicy:
        """Each action as often as the greedy copies took it, which reproduces their mean power."""
        tables = []
        for group in range(self.groups):
            number = replica * self.groups + group
            taken = self.taken[number].to(CPU, copy=True)
            taken.scatter_add_(
                1, self.greedy[number, :, None].cpu(), taken.new_full((len(taken), 1), 1e-3)
            )
            width = min(int((taken > 0).sum(1).max()), _MOST_MIXED)
            count, choice = taken.topk(width, dim=1)
            choice = choice.where(count > 0, choice[:, :1])
            actions = Transmission(*(part[group] for part in self.layout.actions))
            tables.append(TablePolicy.joint(self.ages, actions, choice, count))
        return tables[0] if self.groups == 1 else TablePolicy.independent(tables)
