"""The default solver: an optimal policy with a proof."""

from dataclasses import replace

import torch
from pydantic import Field

from aoitorch import stopping
from aoitorch.errors import ImpossibleError, UndecidedError
from aoitorch.evaluation.exact import evaluate_exactly
from aoitorch.model.receiver_error import law_errors, optimistic
from aoitorch.model.schemes import SeparableScheme, SubchannelScheme
from aoitorch.model.tensors import CPU
from aoitorch.model.uplink import Uplink
from aoitorch.settings import Whole
from aoitorch.solvers import verdicts
from aoitorch.solvers.base import Solution, Solver, baseline_fields, refusal
from aoitorch.solvers.baselines.fixed_power import fixed_power
from aoitorch.solvers.certified.guarantees import GuaranteePlanner
from aoitorch.solvers.certified.lax_deadline import never_late
from aoitorch.solvers.certified.planner import Planner
from aoitorch.solvers.certified.problem import Problem, size_refusal
from aoitorch.solvers.certified.separable import SourcePlanners, excess_doubt
from aoitorch.solvers.certified.shares import best_shares, guarantees_refusal


class Certified(Solver):
    """The optimal policy, with a lower bound that proves it."""

    name: str = "certified"
    max_rounds: Whole = Field(default=600, ge=1, le=10**6, description="a whole number, 1 to 1e6")
    """The most sets of multipliers that the search tries."""

    def accepts(self, uplink: Uplink) -> str | None:
        radio = uplink.radio
        if reason := refusal(lambda one: one.radio.require_scheduler("solver=certified"), uplink):
            return reason
        if radio.separable:
            refused = guarantees_refusal(radio) if radio.scheme.is_open else None
            return refused or size_refusal(radio.only(0))
        if reason := size_refusal(radio):
            return reason
        options = _subchannel_options(uplink)
        return next(filter(None, (size_refusal(one.radio) for one in reversed(options))), None)

    def solve(self, uplink: Uplink, device: torch.device = CPU) -> Solution:
        """Minimise the weighted cost subject to mean power ≤ budget for each source.

        The returned policy is stationary and within the budgets, and its figures are exact. The
        lower bound is the Lagrangian dual at `multipliers`, and holds for all policies over the
        levels. `converged` means cost ≤ (1 + tolerance) × bound; otherwise a warning says so.
        That is before the bound is lowered for the error of a receiver's integrated law.
        """
        self.require(uplink)
        scheme = uplink.radio.scheme
        if options := _subchannel_options(uplink):
            return self._best_of(options, device)
        if not isinstance(scheme, SeparableScheme):
            solution = self._jointly(uplink, device)
        elif scheme.shares_are_free:
            planners = SourcePlanners(self.tolerance / 2, device, self.max_rounds)
            solution = best_shares(uplink, planners, self.tolerance)
        else:
            solution = SourcePlanners(self.tolerance, device, self.max_rounds).solve(uplink)
        if not uplink.radio.receiver.is_ideal:
            solution = self._allowing_for_error(solution)
        notes = (*solution.notes, *self._notes(solution))
        fields = solution.details | baseline_fields(fixed_power=fixed_power(solution.uplink))
        return replace(solution, notes=notes, details=fields)

    def _jointly(self, uplink: Uplink, device: torch.device) -> Solution:
        radio, setting = uplink.radio, (Problem.of(uplink), self.tolerance, device, self.max_rounds)
        if radio.max_cost is None:
            plan = never_late(setting[0], uplink, self.tolerance, device)
            plan = plan or Planner(*setting).solve(radio.budgets)
        else:
            limits = radio.budgets, radio.max_cost, radio.objective
            plan = GuaranteePlanner(*setting).solve(*limits, excess_doubt(uplink))
        figures = plan.performance, plan.lower_bound, plan.prices, plan.converged
        details = {"size_limited": plan.size_limited}
        return Solution(
            uplink, plan.policy, *figures, details=details, cost_multipliers=plan.cost_prices
        )

    def _allowing_for_error(self, solution: Solution) -> Solution:
        """Lower the bounds by what the error of an integrated law can be worth.

        To first order, the optimum moves with the law as the optimal policy's Lagrangian does.
        """
        own, uplink = solution.performance, solution.uplink
        if not any(law_errors(uplink)):
            return solution
        moved = evaluate_exactly(solution.table, optimistic(uplink))
        change = moved.value(uplink.radio) - solution.value
        change += float(solution.multipliers @ (moved.power - own.power))
        if solution.cost_multipliers is not None:
            change += float(
                solution.cost_multipliers @ (moved.cost_per_source - own.cost_per_source)
            )
        lower, narrowed = (
            bound and max(0.0, bound - abs(change))
            for bound in (solution.lower_bound, solution.narrowed_bound)
        )
        note = (
            f"the decoding probabilities are integrated to about {max(law_errors(uplink)):.0e}, so "
            f"the cost may be off by {abs(change):.2g}; the bound is lowered by that, beyond "
            "solver.tolerance; pairs are integrated more finely (scheme.max_superposed=2)"
        )
        notes = (note,) * (abs(change) > self.tolerance * solution.value)
        return replace(
            solution, lower_bound=lower, narrowed_bound=narrowed, notes=(*solution.notes, *notes)
        )

    def _best_of(self, options: list[Uplink], device: torch.device) -> Solution:
        found, refuted, undecided = [], [], []
        for option in options:
            try:
                found.append(Certified.solve(self, option, device))
            except ImpossibleError as error:
                refuted.append(error)
            except UndecidedError as error:
                undecided.append(error)
        if not found:
            raise undecided[0] if undecided else verdicts.impossible_in_all(refuted)
        best, bound = min(found, key=lambda one: one.value), min(one.best_bound for one in found)
        if undecided:
            note = "with another number of subchannels the guarantees are undecided: give a number"
            return replace(best, lower_bound=None, converged=False, notes=(*best.notes, note))
        proven = best.converged and all(
            one.converged or one.best_bound >= best.value for one in found
        )
        return replace(best, lower_bound=bound, converged=proven)

    def _notes(self, solution: Solution) -> list[str]:
        if solution.converged or stopping.is_due():
            return []
        quantity, bound = solution.uplink.radio.minimised, solution.best_bound
        remedy = (
            "the age cap that it needs does not fit: lower system.max_age or system.levels, "
            "or raise solver.tolerance"
            if solution.details.get("size_limited")
            else "raise solver.max_rounds or solver.tolerance, or lower system.max_age"
        )
        if solution.uplink.radio.process.max_age == 1:
            remedy = (
                "raise solver.max_rounds or solver.tolerance; it also happens if a run can stay "
                "for good in sets of the table's states that cost differently, so connect those"
            )
        return [
            f"not proven optimal: the {quantity} is {solution.value:.6g} and the lower bound "
            f"{bound:.6g}, further apart than solver.tolerance={self.tolerance:g}; {remedy}"
        ]


def _subchannel_options(uplink: Uplink) -> list[Uplink]:
    """The uplink with each number of subchannels, if that is left open."""
    scheme = uplink.radio.scheme
    if not (isinstance(scheme, SubchannelScheme) and scheme.is_open):
        return []
    return [uplink.with_subchannels(count + 1) for count in range(uplink.radio.sources)]
