"""Independent sources, solved one at a time."""

from dataclasses import replace

import numpy as np
import torch

from aoitorch import progress
from aoitorch.errors import ImpossibleError, UndecidedError
from aoitorch.evaluation.performance import ROUNDING_EXCESS, Performance
from aoitorch.model.action import Transmission
from aoitorch.model.memory import require_memory
from aoitorch.model.process import Process
from aoitorch.model.radio import Objective
from aoitorch.model.receiver_error import law_errors
from aoitorch.model.states import Grid
from aoitorch.model.tensors import CPU, exact
from aoitorch.model.uplink import Uplink
from aoitorch.policies.table import TablePolicy
from aoitorch.solvers import verdicts
from aoitorch.solvers.base import Solution
from aoitorch.solvers.certified.guarantees import GuaranteePlanner
from aoitorch.solvers.certified.planner import Plan, Planner
from aoitorch.solvers.certified.problem import LARGEST_CAP, Problem

_BYTES_PER_ENTRY = 32  # of a table: its action and probability, and their copies as they are joined
UNREACHABLE = 2.0  # a budget, in units of the strongest power
_LEAST_POWER_SHARE = 0.1  # of the tolerance: its error takes share from the other sources
_COST_PER_LAW_ERROR = 10  # how far, relative, a cost may move with a probability of decoding


def excess_doubt(uplink: Uplink) -> float:
    """The excess over a guarantee that the error of an integrated law could account for."""
    return _COST_PER_LAW_ERROR * max(law_errors(uplink), default=0.0)


class SourcePlanners:
    """Solves single sources with one planner for all that share a channel and a process.

    Measured in its own strongest power, a source's problem no longer depends on its weight, mean
    gain or (with quantile levels) share. Those only move its budget along one power–cost frontier.
    """

    def __init__(self, tolerance: float, device: torch.device, most_rounds: int) -> None:
        self._options = tolerance, device, most_rounds
        self._planners: dict[tuple[Process, bytes], Planner] = {}
        self._plans: dict[tuple[Planner, str], Plan] = {}
        self._verdicts: dict[tuple[Planner, str, float], Plan | ImpossibleError] = {}

    def planner(self, source: Uplink) -> tuple[Planner, float]:
        """The planner of a one-source uplink, and the power that it counts as 1."""
        radio = replace(source.radio, process=source.radio.process.class_of(0))
        problem = Problem.of(replace(source, radio=radio))
        unit = float(problem.actions.power.max()) or 1.0  # a peak power may leave no level
        power = problem.actions.power / unit
        effects = np.round(torch.cat([power.log(), problem.outcomes], 1).numpy(), 11) + 0.0
        key = problem.process, effects.tobytes()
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

    def least_power(self, planner: Planner, limit: float, doubt: float) -> Plan:
        """The thriftiest plan that keeps a guarantee, with no budget."""
        tolerance, device, rounds = self._options
        search = GuaranteePlanner(planner.problem, _LEAST_POWER_SHARE * tolerance, device, rounds)
        return search.solve(exact([UNREACHABLE]), exact([limit]), "power", doubt)

    def _guaranteed_plans(
        self, uplink: Uplink, planners: list[Planner], budgets: list[float]
    ) -> list[Plan]:
        """Each source's plan. The sources that cannot keep their guarantees are named together."""
        radio, found = uplink.radio, []
        assert radio.max_cost is not None
        rows = zip(planners, budgets, radio.max_cost.tolist(), strict=True)
        for done, (planner, budget, limit) in enumerate(rows):
            progress.report("Keeping each guarantee", done / radio.sources)
            if (key := (planner, f"{budget:.11e}", limit)) not in self._verdicts:
                try:
                    setting = radio.objective, excess_doubt(uplink)
                    self._verdicts[key] = self._guaranteed_plan(planner, budget, limit, *setting)
                except ImpossibleError as error:
                    self._verdicts[key] = error
                except UndecidedError as error:
                    raise UndecidedError(f"for source {done + 1}, {error}") from None
            found.append(self._verdicts[key])
        if short := {n: x.excess for n, x in enumerate(found) if isinstance(x, ImpossibleError)}:
            raise verdicts.impossible([*short], max(short.values()))
        return [one for one in found if isinstance(one, Plan)]

    def _guaranteed_plan(
        self, planner: Planner, budget: float, limit: float, objective: Objective, doubt: float
    ) -> Plan:
        if objective == "cost":  # a source's least cost keeps its guarantee, if anything does
            plan = self.plan(planner, budget)
            if plan.performance.cost <= limit * (1 + ROUNDING_EXCESS):
                return plan._replace(cost_prices=torch.zeros_like(plan.prices))
        search = GuaranteePlanner(planner.problem, *self._options)
        return search.solve(exact([budget]), exact([limit]), objective, doubt)

    def solve(self, uplink: Uplink) -> Solution:
        radio = uplink.radio
        found, budgets, least = [], [], np.inf
        for source, budget in enumerate(radio.budgets.tolist()):
            planner, unit = self.planner(uplink.only(source))
            found.append((planner, unit))
            budgets.append(budget / unit)
            if radio.sources > 1 and budgets[-1] < least:
                least = budgets[-1]
                _require_tables(radio.sources, _least_table(planner.problem, least), 1)
        units = radio.weights.new_tensor([unit for _, unit in found])
        # The poorest source needs the largest age cap, and a planner starts anew on each cap.
        largest = 0
        for done, source in enumerate(np.argsort(budgets) if radio.objective == "cost" else ()):
            progress.report("Solving each source", done / radio.sources)
            table = self.plan(found[source][0], budgets[source]).policy
            if table.choice.numel() > largest:
                largest = table.choice.numel()
                _require_tables(radio.sources, table.ages, table.choice.shape[-1])
        planners = [one for one, _ in found]
        if radio.max_cost is None:
            plans = [*map(self.plan, planners, budgets)]
        else:
            plans = self._guaranteed_plans(uplink, planners, budgets)
        values = units if radio.objective == "power" else radio.weights  # of each plan's own unit
        cost_prices = [one.cost_prices for one in plans if one.cost_prices is not None]

        policy = TablePolicy.independent([plan.policy for plan in plans])
        actions = policy.actions._replace(power=policy.actions.power * units[:, None, None])
        performance = Performance.side_by_side([plan.performance for plan in plans], radio.weights)
        peak = radio.on_air(Transmission.of(performance.peak_power[None] * units))[0]
        return Solution(
            uplink=uplink,
            policy=replace(policy, actions=actions),
            performance=replace(performance, power=performance.power * units, peak_power=peak),
            lower_bound=float(units.new_tensor([plan.lower_bound for plan in plans]) @ values),
            multipliers=torch.cat([plan.prices for plan in plans]) * values / units,
            cost_multipliers=torch.cat(cost_prices) * values if cost_prices else None,
            converged=all(plan.converged for plan in plans),
            details={"size_limited": any(plan.size_limited for plan in plans)},
        )


def _least_table(problem: Problem, budget: float) -> Process:
    """Ages that one source's table must list: until half the cost of the wait for a delivery."""
    if problem.process.general_by:
        return problem.first_ages
    ages, success = problem.process, problem.outcomes.chunk(2, 1)[1].sum(1)
    wait = 1 / (budget * float((success / problem.actions.power[:, 0]).nan_to_num().max()) + 1e-300)
    age = exact(torch.arange(1, int(min(1 + wait, ages.max_age, LARGEST_CAP)) + 1, device=CPU))
    cost = ages.penalty.of(age[:, None])
    return ages.capped(int((cost < cost[-1] / 2).sum()))


def _require_tables(sources: int, ages: Grid, width: int) -> None:
    """Every source's table is as large as the largest."""
    require_memory(
        _BYTES_PER_ENTRY * sources * ages.count() * width,
        f"the tables of {sources} sources, with {ages.count()} or more states each,",
        "lower system.sources, system.max_age or system.rate, or raise system.power_db",
    )
