"""Schedulers that rank the sources by a formula.

They run on the index policy's machinery, with that formula in place of the relaxed values. So each
source picks its level by a multiplier that holds it to its budget, and skips a turn that it cannot
afford. Under noma, each subchannel superposes the sources assigned to it where that gains.
"""

from abc import abstractmethod
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any, ClassVar

import torch
from torch import Tensor

from aoitorch.errors import InputError
from aoitorch.evaluation.calibration import calibrated, measured
from aoitorch.model.ages import AgeState, StateGrid
from aoitorch.model.channels.erasure import ErasureFading
from aoitorch.model.states import Grid, State
from aoitorch.model.tensors import CPU, exact
from aoitorch.model.uplink import Uplink
from aoitorch.policies.index import IndexPolicy
from aoitorch.policies.round_robin import RoundRobinPolicy
from aoitorch.solvers.baselines.scheduler import Scheduled, Scheduler
from aoitorch.solvers.index.classes import Groups, classes_of, only_these
from aoitorch.solvers.index.positions import action_set_of
from aoitorch.solvers.index.ranking import index_policy
from aoitorch.solvers.index.relaxation import ROUGH_TOLERANCE, relax
from aoitorch.solvers.index.solver import cycles

_AGE_ROOM = 4  # these schedulers let ages grow this much further than the index policy does
_MOST_ENTRIES = 20_000_000


@lru_cache(maxsize=1)  # several baselines follow one another on one uplink
def _starting_point(uplink: Uplink, device: torch.device) -> tuple[Groups, IndexPolicy, Tensor]:
    classes = classes_of(uplink)
    actions = action_set_of(only_these(uplink, classes.chosen), len(classes.count))
    relaxed = relax(uplink, classes, actions, uplink.radio.subchannels, ROUGH_TOLERANCE, device)
    return classes, index_policy(uplink.radio, classes, relaxed), cycles(relaxed, classes)


def _typical(worth: Tensor, grid: Grid, group: Tensor, cycle: Tensor) -> Tensor:
    """Each source's entry [N] of a table [n, S]: at the age of one cycle, or else the mean."""
    if not isinstance(grid, StateGrid):
        return worth.abs().mean(1)[group]
    age = cycle.ceil().long().clamp(min=2)
    return worth[group, grid.index(AgeState(torch.ones_like(age), age))]


class PriorityScheduler(Scheduler):
    needs_ages: ClassVar[bool] = True
    policy_type: ClassVar[type[IndexPolicy]] = IndexPolicy

    @abstractmethod
    def worth(self, state: State, classes: Uplink) -> Tensor:
        """What a delivery counts for [S, n], in the float64 states [S, n] of the n classes."""

    def priority(self, state: State) -> Tensor | None:
        """What ranks the sources [S, n], if not their advantage."""
        return None

    def schedule(self, uplink: Uplink, device: torch.device = CPU) -> Scheduled:
        classes, index, cycle = _starting_point(uplink, device)
        own, usual = only_these(uplink, classes.chosen), cycle.clamp(max=index.ages.max_age)
        room = min(_AGE_ROOM, max(1, _MOST_ENTRIES // index.worth.numel()))
        grid = own.radio.process.capped(room * index.ages.max_age)
        state = grid.own_states(own.radio.sources).map(exact)
        # A delivery is worth the same for any units of energy that the source has in store.
        affordable = state.room[..., None] > torch.arange(grid.units, device=CPU)
        worth = (self.worth(state, own)[..., None] * affordable).transpose(0, 1).flatten(1)
        priority = self.priority(state)
        # The first multipliers keep the index policy's ratio to the worth of a typical delivery.
        ours, theirs = (
            _typical(table, states, classes.group, usual)
            for table, states in ((worth, grid), (index.worth, index.ages))
        )
        scale = (ours / theirs).where((ours > 0) & (theirs > 0), 1.0)
        parts: dict[str, Any] = {
            one.name: getattr(index, one.name) for one in fields(index) if one.init
        }
        policy = replace(
            self.policy_type(**parts),
            ages=grid.grid,
            worth=worth.float().contiguous(),
            attempt=None,
            price=index.price * scale,
            priority=None if priority is None else priority.T.float().contiguous(),
        )
        radio = uplink.radio
        cycle = cycle.clamp(min=radio.sources / radio.subchannels / (2 if index.options else 1))
        policy = calibrated(policy, uplink, cycle, device)
        return Scheduled(*measured(policy, uplink, cycle, device, rough=True))


class RoundRobin(PriorityScheduler):
    """Round-robin: the sources take turns, whatever their states."""

    name: str = "round_robin"
    title: ClassVar[str] = "round-robin"
    policy_type: ClassVar[type[IndexPolicy]] = RoundRobinPolicy
    needs_ages: ClassVar[bool] = False

    def worth(self, state: State, classes: Uplink) -> Tensor:
        return state.can_send * classes.radio.weights


class MaxAge(PriorityScheduler):
    """Maximum age first: the oldest sources send."""

    name: str = "max_age"
    title: ClassVar[str] = "maximum age first"

    def worth(self, state: State, classes: Uplink) -> Tensor:
        return torch.ones_like(state.age) * classes.radio.weights

    def priority(self, state: State) -> Tensor:
        return state.age


class MaxWeight(PriorityScheduler):
    """Max-weight: the sources send whose delivery most lowers the expected Σ w·Δ²."""

    name: str = "max_weight"
    title: ClassVar[str] = "max-weight"

    def worth(self, state: State, classes: Uplink) -> Tensor:
        """The fall of 2w·Σ_{k<Δ} f(k), which is w(Δ² − 1) under the linear penalty."""
        radio, oldest = classes.radio, int(state.age.max())
        ages = exact(torch.arange(1, oldest + 1, device=CPU))[:, None].expand(-1, radio.sources)
        totals = torch.nn.functional.pad(radio.process.penalty.of(ages).cumsum(0), (0, 0, 1, 0))
        age, fresh = state.age.long(), (state.round.long() - 1).clamp(min=0)
        return 2 * radio.weights * (totals.gather(0, age) - totals.gather(0, fresh))


class Whittle(PriorityScheduler):
    """Whittle's index in closed form, for tdma on the erasure link with no budget."""

    name: str = "whittle"
    title: ClassVar[str] = "Whittle's index"

    def check(self, uplink: Uplink) -> None:
        super().check(uplink)
        radio, remedy = uplink.radio, "use solver=index, which generalises it"
        radio.refuse("Whittle's index", ["source", "traffic", "shadowing", "penalty"], remedy)
        erasure = all(isinstance(one, ErasureFading) for one in uplink.fadings)
        if not erasure or radio.limited.any() or radio.ages.max_rounds > 1:
            raise InputError(
                "Whittle's index has a closed form only with channel=erasure, "
                f"system.power_db=unlimited and system.max_rounds=1: set those, or {remedy}"
            )

    def worth(self, state: State, classes: Uplink) -> Tensor:
        """The index w·Δ(p(Δ − 1) + 2)/2, over the p by which the policy multiplies it."""
        p = torch.stack([fading.survival(exact(1.0)) for fading in classes.fadings])
        return classes.radio.weights * state.age * (p * (state.age - 1) + 2) / 2 / p
