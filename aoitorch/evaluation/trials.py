"""A policy's simulation and its replay, under a guard if it has one."""

from collections.abc import Callable
from typing import TypeVar

import torch

from aoitorch.envs.batched import UplinkEnv
from aoitorch.evaluation.performance import BUDGET_MARGIN, Performance
from aoitorch.evaluation.replay import Replay, ReplayEnv, replay
from aoitorch.evaluation.simulation import FEWEST_COPIES, simulate
from aoitorch.model.uplink import Uplink
from aoitorch.policies.base import Policy
from aoitorch.policies.guard import Guarded

T = TypeVar("T", Performance, Replay)

_RUN_PER_GUARD_SLOT = 20  # so that the credit that a run starts with weighs little


class Trials:
    """About `slots` slots each time, in runs of `horizon` slots or as long as the guard needs."""

    def __init__(
        self,
        policy: Policy,
        uplink: Uplink,
        generator: torch.Generator,
        slots: int,
        horizon: int,
        guard_slots: int | None = None,
    ) -> None:
        self.policy, self.uplink, self.generator = policy, uplink, generator
        self.slots, self.guard_slots = slots, guard_slots
        self._needed = (guard_slots or 0) * _RUN_PER_GUARD_SLOT
        self.horizon = min(max(horizon, self._needed), max(20, slots // FEWEST_COPIES))
        self._first_credit = self.horizon / _RUN_PER_GUARD_SLOT
        self.held_back: list[float] = []  # the guard's share of transmissions, in each trial so far

    def simulated(self) -> Performance:
        def run(policy: Policy) -> Performance:
            env = UplinkEnv(self.uplink, self.generator.device)
            return simulate(policy, env, self.generator, self.slots, self.horizon)

        return self._guarded(run)

    def replayed(self) -> Replay:
        def run(policy: Policy) -> Replay:
            env = ReplayEnv(self.uplink, self.generator.device, self.horizon)
            return replay(policy, env, self.generator, self.slots)

        return self._guarded(run)

    def _guarded(self, run: Callable[[Policy], T]) -> T:
        """Credit from before the counted slots can lift a short run's power: lengthen such runs."""
        if self.guard_slots is None:
            return run(self.policy)
        radio = self.uplink.radio
        longest = round(self.guard_slots / BUDGET_MARGIN)  # a full bucket is then within the margin
        while True:
            guarded = Guarded(self.policy, radio, self.guard_slots, self._first_credit)
            found = run(guarded)
            figures = found.performance if isinstance(found, Replay) else found
            if figures.overspend(radio) <= BUDGET_MARGIN or self.horizon >= longest:
                self.held_back.append(guarded.held_back)
                return found
            self.horizon = min(2 * self.horizon, longest)
            self.slots = max(self.slots, self.horizon * FEWEST_COPIES)

    def warnings(self) -> list[str]:
        if self._first_credit >= (self.guard_slots or 0) or not any(self.held_back):
            return []
        return [
            f"runs of {self.horizon:,} slots are short for guard_slots={self.guard_slots}, so they "
            "start low on credit, and the guard may cost less in the long run: raise slots to "
            f"{self._needed * FEWEST_COPIES}"
        ]
