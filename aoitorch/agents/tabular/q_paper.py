"""The paper's Algorithms 3 and 4: ε-greedy Q-learning on one stream of slots.

Each source has a table over its own state, its role and its K levels. A role is a place in the
decoding order (or a part of a split slot), and an arrangement gives every source one. Separable
schemes have a single arrangement, which makes this Algorithm 3.
"""

import itertools
from typing import ClassVar, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from aoitorch.agents.base import Agent, Learner, RunPlan
from aoitorch.errors import TooLargeError
from aoitorch.model.action import Transmission
from aoitorch.model.ages import SLOT_AGE_OFFSET, AgeRule, AgeState
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU, lookup, uniform
from aoitorch.policies.base import Policy
from aoitorch.policies.table import TablePolicy
from aoitorch.settings import Real, Whole

_MOST_OWN_AGE = 1000
_MOST_JOINT_STATES = 250_000  # the saved policy of coupled sources lists them all
_FEWEST_AGES = 12
_MOST_COUPLED_SOURCES = 6
_MOST_ENTRIES = 2 * 10**8
_DEFAULT_EPISODES = 10


class QPaper(Learner):
    name: str = "q_paper"
    trains_replicas: ClassVar[bool] = True

    normalised_powers: bool = Field(default=True, description="true or false")
    episode_slots: Whole = Field(
        default=10_000, ge=1, le=10**7, description="a whole number, 1 to 1e7"
    )
    discount: Real = Field(default=0.99, ge=0, lt=1, description="a number from 0, under 1")
    epsilon_decay: Real = Field(default=0.5, ge=0, le=10, description="an exponent, 0 to 10")
    multiplier_start: Real = Field(default=1.0, ge=0, le=1e6, description="a number, 0 to 1e6")
    multiplier_step: Real = Field(default=1.0, ge=0, le=1e6, description="a number, 0 to 1e6")
    stop_change: Real = Field(default=0.01, ge=0, description="an AoI, 0 (never stop) or more")

    def default_slots(self, radio: Radio) -> int:
        return _DEFAULT_EPISODES * self.episode_slots

    def build(self, radio: Radio, budget: RunPlan, generator: torch.Generator) -> Agent:
        return QPaperAgent(self, radio.normalised() if self.normalised_powers else radio, budget)


def q_update(q: Tensor, cost: Tensor, following: Tensor, step: Tensor, discount: float) -> Tensor:
    """Q + α(r + λ·min Q′ − Q), where `following` is min Q′."""
    return q.lerp(cost.add(following, alpha=discount), step)


def multiplier_update(price: Tensor, power: Tensor, budget: Tensor, step: Tensor) -> Tensor:
    """max{0, β + ζ(mean power − budget)}."""
    return (price + step * (power - budget)).clamp(min=0)


def least_tried(table: Tensor) -> tuple[Tensor, Tensor]:
    """The least non-zero value of Q [..., S, K] and its level, both [..., S].

    A state in which nothing was tried follows the last one before it in which something was. If
    there is none, it idles at a value of 0.
    """
    value, level = table.masked_fill(table == 0, torch.inf).min(-1)
    known = value.isfinite()
    donor = (known * torch.arange(table.shape[-2], device=table.device)).cummax(-1).values
    value, level = value.where(known, 0.0), level.where(known, table.shape[-1] - 1)
    return value.gather(-1, donor), level.gather(-1, donor)


class Arrangements(NamedTuple):
    """The D ways in which the scheme can line up all sources."""

    order: Tensor  # [D, N]
    split: Tensor  # [D]
    role: Tensor  # [D, N] each source's, numbered from 0

    @classmethod
    def of(cls, radio: Radio) -> "Arrangements":
        everyone = range(radio.sources)
        patterns = [((0,), False)] if radio.separable else [*radio.scheme.patterns(radio.sources)]
        longest = max(len(queue) for queue, _ in patterns)
        kept = [(queue, split) for queue, split in patterns if len(queue) == longest]
        orders = [[*dict.fromkeys(itertools.chain(queue, everyone))] for queue, _ in kept]
        order = torch.tensor(orders, device=CPU)
        split = torch.tensor([split for _, split in kept], device=CPU)
        place = order.argsort(1).masked_fill(split[:, None], radio.sources)
        roles = [torch.unique(one, return_inverse=True)[1] for one in place.unbind(1)]
        return cls(order, split, torch.stack(roles, 1))

    def best(self, value: Tensor) -> Tensor:
        """The arrangement [B] with the least sum of the sources' values [B, N, roles]."""
        return value.gather(2, self.role.T.expand(len(value), -1, -1)).sum(1).argmin(1)

    def own(self, by_role: Tensor, arrangement: Tensor) -> Tensor:
        """Each source's entry [B, N] of [B, N, roles] under the arrangements [B]."""
        return by_role.gather(2, self.role[arrangement].unsqueeze(2)).squeeze(2)


def _table_ages(radio: Radio) -> AgeRule:
    ages = radio.ages.capped(_MOST_OWN_AGE)
    if radio.separable:
        return ages
    if radio.sources <= _MOST_COUPLED_SOURCES:
        for cap in range(ages.max_age, min(ages.max_age, _FEWEST_AGES) - 1, -1):
            if ages.capped(cap).count(radio.sources) <= _MOST_JOINT_STATES:
                return ages.capped(cap)
    raise TooLargeError(
        f"agent=q_paper cannot list the joint states of {radio.sources} sources under "
        f"{radio.scheme.name}: lower system.sources or system.max_rounds, or use agent=q"
    )


class QPaperAgent(Agent):
    """A replica that meets the stop rule learns no more; the run ends when all have."""

    learned = ("table", "price", "sums", "last_aoi", "learning", "slot", "episode")
    copies = 1

    def __init__(self, settings: QPaper, radio: Radio, budget: RunPlan) -> None:
        self.settings, self.ages, device = settings, _table_ages(radio), budget.device
        self._exact_radio, self.radio = radio, radio.to(device)
        self._listed = Arrangements.of(radio)
        self.arrangements = Arrangements(*(part.to(device) for part in self._listed))
        tables, states = budget.replicas * radio.sources, self.ages.count()
        self.roles = int(self._listed.role.max()) + 1
        if (entries := tables * states * self.roles * radio.levels) > _MOST_ENTRIES:
            raise TooLargeError(
                f"the tables of agent=q_paper would need {entries:.0e} entries: lower "
                "train.replicas, system.sources, system.levels, system.max_age or system.max_rounds"
            )
        zeros = self.radio.weights.new_zeros
        self.table = zeros(tables * states, self.roles, radio.levels)
        self._first_row = torch.arange(tables, device=device).view(budget.replicas, -1) * states
        # At this price a source's whole budget costs one slot of its age.
        self._price_unit = self.radio.weights / self.radio.budgets
        self.price = (settings.multiplier_start * self._price_unit).repeat(budget.replicas, 1)
        self.sums = zeros(2, budget.replicas, radio.sources)  # this episode's age cost and power
        self.last_aoi, self.learning = zeros(budget.replicas), zeros(budget.replicas, 1) + 1
        self.slot, self.episode = 1, 1  # the paper's i, and the number of its episode

    @property
    def multipliers(self) -> Tensor:
        return self.price

    @property
    def _epsilon(self) -> float:
        return float(self.slot**-self.settings.epsilon_decay)

    def scalars(self, progress: float) -> dict[str, float]:
        scalars = {"exploration/epsilon": self._epsilon}
        if self.episode > 1:
            scalars["aoi/last_episode"] = float(self.last_aoi.mean())
        return scalars

    def act(self, state: AgeState, progress: float, generator: torch.Generator) -> Transmission:
        lineups, levels = self.arrangements, self.radio.levels
        row = self.ages.index(state) + self._first_row
        value, level = self.table[row].min(-1)
        # One draw decides whether to explore and, rescaled, what to try. The last is the order's.
        draw = uniform((len(row), self.radio.sources + 1), generator) / max(self._epsilon, 1e-30)
        arrangement = lineups.best(value)
        if exploring := bool(draw.min() < 1):
            arrangement = _explore(arrangement, draw[:, -1], len(lineups.order))
        level = lineups.own(level, arrangement)
        if exploring:
            level = _explore(level, draw[:, :-1], levels)
        self._entry = level.add(lineups.role[arrangement].add(row, alpha=self.roles), alpha=levels)
        return self.radio.transmit(level, lineups.order[arrangement], lineups.split[arrangement])

    def learn(
        self,
        state: AgeState,
        action: Transmission,
        decoded: Tensor,
        following: AgeState,
        progress: float,
        generator: torch.Generator,
    ) -> None:
        value = self.table[self.ages.index(following) + self._first_row].amin(-1)
        value = self.arrangements.own(value, self.arrangements.best(value))
        age_cost = (state.age + SLOT_AGE_OFFSET) * self.radio.weights
        cost, step = age_cost.addcmul(self.price, action.power), self.learning * self.slot**-0.5
        updated = q_update(
            lookup(self.table, self._entry), cost, value, step, self.settings.discount
        )
        self.table.view(-1)[self._entry] = updated
        self.sums += torch.stack([age_cost, action.power])
        self.slot += 1
        if self.slot > self.settings.episode_slots:
            self._end_episode()

    def _end_episode(self) -> None:
        settings, budgets = self.settings, self.radio.budgets
        age_cost, power = self.sums / settings.episode_slots
        aoi = age_cost.sum(1)
        if self.episode > 1 and not self.radio.separable:  # only Algorithm 4 has the stop rule
            self.learning *= ((aoi - self.last_aoi).abs() >= settings.stop_change)[:, None]
            self.finished = not self.learning.any()
        step = self.learning * self._price_unit / budgets * settings.multiplier_step / self.episode
        self.price = multiplier_update(self.price, power, budgets, step)
        self.last_aoi, self.slot, self.episode = aoi, 1, self.episode + 1
        self.sums.zero_()

    def freeze(self) -> list[Policy]:
        tables = self.table.to(CPU).view(*self.price.shape, -1, *self.table.shape[1:])
        return [self._policy(*least_tried(table.transpose(1, 2))) for table in tables]

    def _policy(self, value: Tensor, level: Tensor) -> TablePolicy:
        """The greedy policy, from each source's best values and levels [N, roles, S]."""
        radio, lineups = self._exact_radio, self._listed
        if radio.separable:
            actions = Transmission.of(radio.solo_powers()[..., None])
            return TablePolicy.independent(
                [
                    TablePolicy.joint(self.ages, Transmission(*listed), own[0])
                    for own, *listed in zip(level, *actions, strict=True)
                ]
            )
        source = torch.arange(radio.sources, device=CPU)
        own_state = self.ages.index(self.ages.states(radio.sources, CPU))
        arrangement = lineups.best(value[source, :, own_state])
        level = lineups.own(level[source, :, own_state], arrangement)
        code = arrangement
        for digit in level.unbind(1):
            code = torch.unique(code * radio.levels + digit, return_inverse=True)[1]
        example = code.new_zeros(int(code.max()) + 1)
        example[code] = torch.arange(len(code), device=CPU)  # a state for each distinct action
        picked = arrangement[example]
        actions = radio.transmit(level[example], lineups.order[picked], lineups.split[picked])
        return TablePolicy.joint(self.ages, actions, code)


def _explore(greedy: Tensor, draw: Tensor, options: int) -> Tensor:
    """One of the options, uniformly, where the draw is under 1; elsewhere the greedy one."""
    return torch.where(draw < 1, (draw * options).clamp(max=options - 1).long(), greedy)
