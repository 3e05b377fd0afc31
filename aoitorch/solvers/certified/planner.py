"""The constrained search: the best policy within the budgets, and a proof that it is."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from aoitorch.evaluation.exact import evaluate_table
from aoitorch.evaluation.performance import Performance
from aoitorch.model.ages import outcome_bits
from aoitorch.model.process import Process
from aoitorch.model.tensors import CPU, exact
from aoitorch.policies.table import TablePolicy
from aoitorch.solvers.certified.backup import ActionSearch
from aoitorch.solvers.certified.master import Mix, best_mix
from aoitorch.solvers.certified.problem import LARGEST_CAP, Problem, first_cap
from aoitorch.solvers.certified.value_iteration import Column, PricedProblem

_FIRST_CAP = {1: 128}  # by number of sources
_FIRST_JOINT_CAP = 12
_ROUGH_TOLERANCE = 3e-3
_BUDGET_RESERVE = 1e-7  # keeps rounding from pushing a power above its budget


@dataclass(frozen=True, eq=False)
class Cut:
    """No policy has AoI + prices·power below `floor`."""

    prices: Tensor
    floor: float

    def bound(self, budgets: Tensor) -> float:
        return self.floor - float(self.prices @ budgets)


class Plan(NamedTuple):
    policy: TablePolicy
    performance: Performance
    lower_bound: float
    prices: Tensor
    converged: bool


class Planner:
    """Column generation over the multipliers, on an age cap that grows as needed.

    Each round prices power, solves the priced problem, and gains a policy (a column) and a bound (a
    cut). A linear programme mixes the columns within the budgets, and its duals give the next
    prices. Mixing the columns' occupancy measures gives one stationary policy with the mix's
    averages. A saturating cap only lowers costs, so cuts from a small cap hold for all larger ones;
    the cap grows only while the policy, evaluated at the true cap, is too far above the bound.

    Columns and cuts do not depend on the budgets, so later calls reuse those of earlier ones.
    """

    def __init__(
        self, problem: Problem, tolerance: float, device: torch.device = CPU, most_rounds: int = 600
    ) -> None:
        self.problem, self.tolerance, self.most_rounds = problem, tolerance, most_rounds
        self.cuts: list[Cut] = []  # proven for the true problem
        self._search = ActionSearch(problem, device)
        self._tried: list[tuple[Cut, Column]] = []  # on this cap and working set
        self._rounds_left = most_rounds
        ages = problem.ages
        first = first_cap(ages, _FIRST_CAP.get(problem.sources, _FIRST_JOINT_CAP))
        self._small = problem.negligible_cost
        self._enter(ages.capped(first))

    def solve(self, budgets: Tensor) -> Plan:
        """A policy within the budgets [N]; `converged` means proven within tolerance."""
        self._rounds_left = self.most_rounds
        target = max(_ROUGH_TOLERANCE, self.tolerance / 5)
        usable = whole = budgets * (1 - _BUDGET_RESERVE)
        while True:
            mix = self._close_gap(usable, target)
            policy, performance = self._realise(mix, usable)
            if (performance.power > budgets).any() and self._rounds_left > 0:
                self._rounds_left -= 20
                usable = usable * (budgets / performance.power).clamp(0.5, 1) ** 2
                continue
            if self._cap_matters(
                (performance.cost - mix.cost) / (mix.cost + self._small)
            ) and self._grow(performance, mix, usable):
                usable = whole  # a cut in the budgets suits only the mix that needed it
                continue
            if target > self.tolerance / 5:
                target, usable = self.tolerance / 5, whole
                continue
            proven = self._prove(budgets, performance.cost)
            if proven or self._rounds_left <= 0 or not self._may_improve(mix, usable, target):
                best = max(self.cuts, key=lambda cut: cut.bound(budgets))
                bound = min(max(best.bound(budgets), 0.0), performance.cost)
                if proven and not performance.settled:
                    policy, performance = self._stirred(usable, bound) or (policy, performance)
                feasible = bool((performance.power <= budgets).all())
                return Plan(policy, performance, bound, best.prices, proven and feasible)

    def _enter(self, ages: Process) -> None:
        self._priced = PricedProblem(self.problem, ages, self._search)
        silence = self._priced.column(self._priced.silence)
        # Its way to the cap is no advice on what to do in those states.
        lasting = silence.occupancy.where(silence.occupancy > 1e-7, 0.0)
        self._columns = [replace(silence, occupancy=lasting)]
        self._tried = []

    @property
    def _bounds_hold(self) -> bool:
        ages = self.problem.ages
        return ages.overflow == "saturate" or self._priced.ages == ages

    def _cap_matters(self, excess: float) -> bool:
        return excess > 0.7 * self.tolerance or not self._bounds_hold

    def _grow(self, performance: Performance, mix: Mix, budgets: Tensor) -> bool:
        """Move to a larger cap, from the best prices and policy so far; False if there is none."""
        old, true = self._priced.ages, self.problem.ages
        factor = 2 if performance.cost > 1.03 * mix.cost else 1.5
        wanted = math.ceil(factor * old.max_age) if self._bounds_hold else true.max_age
        caps = range(min(wanted, true.max_age, LARGEST_CAP), old.max_age, -1)
        cap = next((cap for cap in caps if self.problem.fits(true.capped(cap))), None)
        if not self._bounds_hold:
            cap = true.max_age
        if cap is None:
            return False
        cut, column = self._best(budgets)
        mixed = [self._columns[j].choice for j in np.flatnonzero(mix.weights > 0) if j > 0]
        self._enter(true.capped(cap))
        rows = old.joint_index(self._priced.space.states)
        self._columns += [self._priced.column(choice[rows]) for choice in mixed]
        self._price(cut.prices, column.choice[rows], _ROUGH_TOLERANCE * mix.cost / 10)
        return True

    def _price(
        self, prices: Tensor, choice: Tensor, slack: float, everywhere: bool = False
    ) -> None:
        self._rounds_left -= 1
        column, floor = self._priced.solve(prices, choice, slack, everywhere)
        cut = Cut(prices, floor)
        if everywhere:  # the working set has grown, and the bounds for the old one are void
            self._tried.clear()
        if self._bounds_hold and (everywhere or self._search.complete):
            self.cuts.append(cut)
        self._columns.append(column)
        self._tried.append((cut, column))

    def _best(self, budgets: Tensor) -> tuple[Cut, Column]:
        return max(self._tried, key=lambda pair: pair[0].bound(budgets))

    def _mix(self, budgets: Tensor, box: tuple[Tensor, Tensor] | None = None) -> Mix:
        costs = np.array([column.cost for column in self._columns])
        loads = (torch.stack([column.power for column in self._columns]) / budgets).numpy()
        mix = best_mix(costs + self._small, loads, box and (box[0].numpy(), box[1].numpy()))
        return mix._replace(cost=mix.cost - self._small)

    def _within(self, cost: float, bound: float, gap: float) -> bool:
        return cost <= max(bound, 0.0) * (1 + gap) + self._small * gap

    def _may_improve(self, mix: Mix, budgets: Tensor, target: float) -> bool:
        return not self._within(mix.cost, self._best(budgets)[0].bound(budgets), target)

    def _close_gap(self, budgets: Tensor, target: float) -> Mix:
        """Add columns until the best mix is within `target` of the working set's bound."""
        weights = self.problem.weights
        if not self._tried:
            prices = 2 * weights / budgets
            self._price(prices, self._priced.first_guess(prices), target * float(weights.sum()))
        radius = 0.1
        while True:
            mix, (cut, column) = self._mix(budgets), self._best(budgets)
            bound = cut.bound(budgets)
            if self._within(mix.cost, bound, target) or self._rounds_left <= 0:
                return mix
            # Prices stay in a box around the best ones, which widens until it promises progress.
            # No budget is worth more than the cost of silence.
            most = self._columns[0].cost + self._small
            centre, nudge = (cut.prices * budgets).clamp(max=most), 1e-3 * weights
            bound = max(bound, 0.0)
            wanted = min(0.3 * (mix.cost - bound), 0.1 * mix.cost)
            for _ in range(120):
                low = (centre / (1 + radius) - nudge * radius).clamp(min=0)
                high = (centre * (1 + radius) + nudge * radius).clamp(max=2 * most)
                step = self._mix(budgets, (low, high))
                if step.cost - bound >= wanted:
                    break
                radius *= 2
            self._price(exact(step.prices) / budgets, column.choice, wanted / 6)
            radius = max(radius / 2, 1e-4)

    def _prove(self, budgets: Tensor, aoi: float) -> bool:
        """Whether a cut over all actions is within tolerance; searches them all if need be."""

        def proven() -> bool:
            return any(self._within(aoi, cut.bound(budgets), self.tolerance) for cut in self.cuts)

        if not proven():
            cut, column = self._best(budgets)
            self._price(cut.prices, column.choice, self.tolerance * aoi / 20, everywhere=True)
        return proven()

    def _stirred(self, budgets: Tensor, bound: float) -> tuple[TablePolicy, Performance] | None:
        """A mix that is still within tolerance, but forgets its start sooner.

        Starved sources tie between sending and giving up. The linear programme may then pick
        policies that share almost no state, and one run stays with either for millions of slots.
        The other tied policies, found by nudging each price, form bridges between them.
        """
        (cut, column), first = self._best(budgets), len(self._columns)
        for signs in outcome_bits(min(len(budgets), 4), CPU):
            nudges = exact(signs)[torch.arange(len(budgets), device=CPU) % 4] - 0.5
            self._price(
                cut.prices * (1 + 0.01 * nudges), column.choice, self.tolerance * bound / 20
            )
        bridges = self._columns[first:]
        power = torch.stack([bridge.power for bridge in bridges]).mean(0)
        aoi = sum(bridge.cost for bridge in bridges) / len(bridges)
        for share in 0.7 ** np.arange(1, 16):
            left = (budgets - share * power) / (1 - share)
            if (left <= 0).any():
                continue
            rest, limit = self._mix(left), bound * (1 + self.tolerance)
            weights, cost = (1 - share) * rest.weights, share * aoi + (1 - share) * rest.cost
            weights[first:] += share / len(bridges)
            if cost <= limit:
                policy, found = self._realise(Mix(cost, weights, rest.prices), budgets)
                if found.cost <= limit and (found.power <= budgets * (1 + _BUDGET_RESERVE)).all():
                    return policy, found
        return None

    def _realise(self, mix: Mix, budgets: Tensor) -> tuple[TablePolicy, Performance]:
        """The stationary policy of a mix, and its exact figures at the true cap."""
        used = [(self._columns[j], mix.weights[j]) for j in np.flatnonzero(mix.weights > 0)]
        choice = torch.stack([column.choice for column, _ in used], dim=1)
        mass = torch.stack([weight * column.occupancy for column, weight in used], dim=1)
        unvisited = mass.sum(1) < 1e-15
        # The best cut's policy is greedy in every state, but may be for a far larger budget.
        advice = self._best(budgets)[1]
        if (advice.power > 1e3 * budgets).any():
            advice = max(used, key=lambda pair: pair[1])[0]
        choice[unvisited] = advice.choice[unvisited, None]
        mass[unvisited] = 1.0
        problem = self.problem
        policy = TablePolicy.joint(self._priced.ages, problem.actions, choice, mass)
        ages = problem.ages if self._bounds_hold else self._priced.ages
        listed = torch.unique(choice)
        on_air = None if problem.on_air is None else problem.on_air[listed]
        return policy, evaluate_table(
            policy, problem.outcomes[listed], ages, problem.weights, on_air
        )
