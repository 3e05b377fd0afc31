"""Independent sources, solved one at a time."""

from dataclasses import replace

import numpy as np
import torch

from aoitorch import progress
from aoitorch.evaluation.performance import Performance
from aoitorch.model.action import Transmission
from aoitorch.model.process import Process
from aoitorch.model.uplink import Uplink
from aoitorch.policies.table import TablePolicy
from aoitorch.solvers.base import Solution
from aoitorch.solvers.certified.planner import Plan, Planner
from aoitorch.solvers.certified.problem import Problem


class SourcePlanners:
    """Solves single sources with one planner for all that share a channel and a process.

    Measured in its own strongest power, a source's problem no longer depends on its weight, mean
    gain or (with quantile levels) share. Those only move its budget along one power–cost frontier.
    """

    def __init__(self, tolerance: float, device: torch.device, most_rounds: int) -> None:
        self._options = tolerance, device, most_rounds
        self._planners: dict[tuple[Process, bytes], Planner] = {}
        self._plans: dict[tuple[Planner, str], Plan] = {}

    def planner(self, source: Uplink) -> tuple[Planner, float]:
        """The planner of a one-source uplink, and the power that it counts as 1."""
        problem = Problem.of(source)
        unit = float(problem.actions.power.max()) or 1.0  # a peak power may leave no level
        power = problem.actions.power / unit
        effects = np.round(torch.cat([power.log(), problem.outcomes], 1).numpy(), 11) + 0.0
        key = problem.ages, effects.tobytes()
        if key not in self._planners:
            actions = problem.actions._replace(power=power)
            weights = torch.ones_like(problem.weights)
            scaled = replace(problem, weights=weights, actions=actions, on_air=None)
            self._planners[key] = Planner(scaled, *self._options)
        return self._planners[key], unit

    def plan(self, planner: Planner, budget: float) -> Plan:
        key = planner, f"{budget:.11e}"
        if key not in self._plans:
            self._plans[key] = planner.solve(planner.problem.weights.new_tensor([budget]))
        return self._plans[key]

    def solve(self, uplink: Uplink) -> Solution:
        radio = uplink.radio
        found = [self.planner(uplink.only(source)) for source in range(radio.sources)]
        units = radio.weights.new_tensor([unit for _, unit in found])
        budgets = (radio.budgets / units).tolist()
        # The poorest source needs the largest age cap, and a planner starts anew on each cap.
        for done, source in enumerate(np.argsort(budgets)):
            progress.report("Solving each source", done / radio.sources)
            self.plan(found[source][0], budgets[source])
        plans = [self.plan(one, budget) for (one, _), budget in zip(found, budgets, strict=True)]

        policy = TablePolicy.independent([plan.policy for plan in plans])
        actions = policy.actions._replace(power=policy.actions.power * units[:, None, None])
        performance = Performance.side_by_side([plan.performance for plan in plans], radio.weights)
        peak = radio.on_air(Transmission.of(performance.peak_power[None] * units))[0]
        return Solution(
            uplink=uplink,
            policy=replace(policy, actions=actions),
            performance=replace(performance, power=performance.power * units, peak_power=peak),
            lower_bound=float(
                units.new_tensor([plan.lower_bound for plan in plans]) @ radio.weights
            ),
            multipliers=torch.cat([plan.prices for plan in plans]) * radio.weights / units,
            converged=all(plan.converged for plan in plans),
            details={"size_limited": any(plan.size_limited for plan in plans)},
        )
