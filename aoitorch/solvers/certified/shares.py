"""The best shares of a separable scheme.

The cost is not convex in a share (a starved source flattens out at the age cap), so the shares are
chosen by a knapsack over a grid that is refined where it matters.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import cast

import numpy as np
from torch import Tensor

from aoitorch import progress, stopping
from aoitorch.errors import ImpossibleError, TooLargeError
from aoitorch.model import orthogonal
from aoitorch.model.radio import Radio
from aoitorch.model.schemes import SeparableScheme
from aoitorch.model.tensors import exact
from aoitorch.model.uplink import Uplink
from aoitorch.solvers import verdicts
from aoitorch.solvers.base import Solution
from aoitorch.solvers.certified.least_shares import least_shares
from aoitorch.solvers.certified.planner import Planner
from aoitorch.solvers.certified.separable import UNREACHABLE, SourcePlanners
from aoitorch.solvers.knapsack import Array, Indices, pack

_TINY_SHARE = 1e-12
_NO_POWER = 1e-30  # keeps a gap finite where silence keeps the guarantees
_MOST_REFINEMENTS = 60
_FIRST_EDGES, _NEW_EDGES = 128, 96  # of each source's grid: at first, and with each refinement
_LEAST_EDGE = 1e-3  # of an equal share
_SAMPLED_BUDGETS = 24  # of one planner in one refinement; their cuts bound the others closely
_CUT_SHARE = 0.3  # of the gap so far: cuts need be no tighter while the shares still move
_CLOSED = 0.7  # of the tolerance; the rest is left for the sources' own solves
_SEARCH_REFINEMENTS = 7
_MOST_KINDS_SEARCHED = 32


def guarantees_refusal(radio: Radio) -> str | None:
    """Why the shares cannot be chosen under guarantees: a larger one must only ever add budget."""
    scheme = cast(SeparableScheme, radio.scheme)
    plain = radio.peak_power is None and scheme.budget_factor(exact([0.5])) == 1
    if radio.max_cost is None or (plain and radio.levels_scale_with_share):
        return None
    return (
        "scheme.shares=optimal does not work with system.max_cost and any of a peak power, "
        "system.power_levels_db, receiver.blocklength, energy=harvest or scheme.budget=paper: set "
        "scheme.shares=equal, or list the shares"
    )


def best_shares(uplink: Uplink, planners: SourcePlanners, tolerance: float) -> Solution:
    radio = uplink.radio
    traits = zip(
        uplink.fadings,
        uplink.mean_gains.tolist(),
        radio.weights.tolist(),
        radio.nominal_power.tolist(),
        (row.tobytes() for row in radio.level_table.numpy()),
        map(radio.process.only, range(radio.sources)),
        *(limit.tolist() for limit in (radio.peak_power, radio.max_cost) if limit is not None),
        strict=True,
    )
    first: dict[object, int] = {}
    kinds = np.array([first.setdefault(trait, source) for source, trait in enumerate(traits)])
    if not radio.levels_scale_with_share:
        return _searched_shares(uplink, planners, kinds)
    free = replace(uplink, radio=replace(radio, peak_power=None))
    best = _proven_shares(free, planners, kinds, tolerance)
    if radio.peak_power is None:
        return best
    # The optimum without the peak powers is a bound, and the answer too if it keeps them.
    shares = cast(SeparableScheme, best.uplink.radio.scheme).shares_of(radio.sources)
    if (best.performance.peak_power <= radio.peak_power).all():
        limited = planners.solve(uplink.with_shares(shares))
        if limited.cost <= (best.lower_bound or 0) * (1 + tolerance):
            return replace(limited, lower_bound=best.lower_bound)
    searched = _searched_shares(uplink, planners, kinds)
    return replace(searched, lower_bound=max(searched.lower_bound or 0, best.lower_bound or 0))


def _proven_shares(
    uplink: Uplink, planners: SourcePlanners, kinds: Indices, tolerance: float
) -> Solution:
    """With quantile levels a share only scales the budget, so the planners' cuts bound all shares.

    Each interval of shares is packed as if it were as small as its lower end and as good as its
    better end. That can only lower its cost, so the knapsack's bound is a bound on the optimum.
    A guarantee sets the least share of its source.
    """
    radio, scheme = uplink.radio, uplink.radio.scheme
    assert isinstance(scheme, SeparableScheme)
    rows, weights = np.arange(radio.sources), radio.weights.numpy()
    members: dict[Planner, list[int]] = {}
    for kind in np.unique(kinds):
        planner, _ = planners.planner(uplink.only(kind))
        members.setdefault(planner, []).extend(np.flatnonzero(kinds == kind))

    def strongest(shares: Array) -> Tensor:
        needed = orthogonal.required_snr(radio.rate, exact(np.maximum(shares, _TINY_SHARE)))
        return radio.level_tables[..., :1].amax(1) * needed

    def budgets(shares: Array) -> Array:
        factor = scheme.budget_factor(exact(np.maximum(shares, _TINY_SHARE)))
        allowed = radio.nominal_power[:, None] * factor / strongest(shares)
        return allowed.clamp(max=UNREACHABLE).numpy()

    least, by_power = least_shares(uplink, planners, budgets, tolerance), radio.objective == "power"
    spare = max(0.0, 1 - least.enough.sum())

    def solved(shares: Array) -> Solution:
        try:
            return planners.solve(uplink.with_shares((shares / max(1, shares.sum())).tolist()))
        except ImpossibleError as error:  # for these shares alone
            raise verdicts.undecided(error.excess, "raise system.max_cost a little") from None

    def floors(shares: Array) -> Array:
        if by_power:
            return np.asarray(least.power[:, None] * strongest(shares).numpy())
        table, budget = np.empty_like(shares), budgets(shares)
        for planner, sources in members.items():
            table[sources] = _envelope(planner)(budget[sources]) * weights[sources, None]
        return table

    def add_cuts(shares: Array, gap: float) -> float:
        """Bound a sample of the sources at these shares, and estimate the cost of all."""
        budget = budgets(shares[:, None])
        for planner, sources in () if by_power else members.items():
            distinct = np.unique(budget[sources])
            poorest, *rest = distinct[:: len(distinct) // _SAMPLED_BUDGETS + 1].tolist()
            planners.plan(planner, poorest)  # it needs the largest age cap
            for one in rest:
                planner.tighten(exact([one]), _CUT_SHARE * gap)
        return float(floors(shares[:, None]).sum())

    shares, gap = np.maximum(least.enough + spare / radio.sources, _TINY_SHARE), 0.1
    cost = add_cuts(shares, gap)
    small = sum(one.problem.negligible_cost * weights[own].sum() for one, own in members.items())
    small = _NO_POWER if by_power else small
    grid = np.geomspace(_LEAST_EDGE / radio.sources, 1, _FIRST_EDGES)
    edges = least.needed[:, None] + (1 - least.needed.sum()) * np.append(0, grid)
    for refinement in range(_MOST_REFINEMENTS):
        table = floors(edges)
        costs = np.minimum(table[:, :-1], table[:, 1:])
        packing = pack(edges[:, :-1], costs, kinds, max(tolerance, gap) / 8)
        packed = np.maximum(edges[rows, packing.picks] - least.enough, _TINY_SHARE)
        for room in (min(spare, packed.sum()), spare):
            candidate = np.maximum(least.enough + packed * room / packed.sum(), _TINY_SHARE)
            if (estimate := add_cuts(candidate, gap)) < cost:
                shares, cost = candidate, estimate
        cost = add_cuts(shares, gap)
        gap = (cost - packing.bound) / (packing.bound + small)
        digits = math.log(min(1, max(gap, tolerance))) / math.log(tolerance)
        progress.report("Choosing the shares", digits, gap)
        if gap < _CLOSED * tolerance:
            solution = solved(shares)
            if solution.value <= packing.bound + (packing.bound + small) * tolerance:
                return replace(solution, lower_bound=min(packing.bound, solution.value))
        if stopping.is_due():
            break
        # Refine the intervals whose bounds are loosest, of those that are near the best in turns by
        # their priced cost and by their place.
        priced, scale = costs + packing.price * edges[:, :-1], costs + small
        if refinement % 2:
            distance = np.maximum(priced - priced[rows, packing.picks][:, None], 0) / scale
        else:
            distance = np.log(edges[:, 1:] / edges[rows, packing.picks + 1][:, None]) ** 2
        looseness = np.abs(np.diff(floors(edges))) + packing.price * np.diff(edges)
        urgency = looseness / scale / (distance + tolerance / 4)
        np.maximum.at(urgency, kinds, urgency)  # alike sources must keep one grid
        edges = _halve(edges, urgency[kinds], _NEW_EDGES)
    solution, most = solved(shares), packing.bound + (packing.bound + small) * tolerance
    proven = solution.converged and solution.value <= most
    return replace(solution, lower_bound=min(packing.bound, solution.value), converged=proven)


def _searched_shares(uplink: Uplink, planners: SourcePlanners, kinds: Indices) -> Solution:
    """Where a share changes what the levels do, each share needs a solve of its own."""
    sources, scales = uplink.radio.sources, uplink.radio.receiver.scales_with_share
    keys = "system.power_levels_db or system.peak_power_db" if scales else "receiver.blocklength"
    keys = "energy=harvest" if uplink.radio.process.has_battery else keys
    if len(np.unique(kinds)) > _MOST_KINDS_SEARCHED:
        raise TooLargeError(
            f"scheme.shares=optimal with {keys} takes at most {_MOST_KINDS_SEARCHED} different "
            "sources: list scheme.shares, or leave that out"
        )

    @cache
    def figures(kind: int, share: float) -> tuple[float, float]:
        found = planners.solve(uplink.only(kind).with_shares([share]))
        return found.cost, found.lower_bound or 0.0

    grid = np.append(
        np.linspace(0.2, 1.8, 9) / sources, [_LEAST_EDGE / sources, 0.25, 0.5, 0.75, 1]
    )
    shares = np.tile(np.unique(grid[grid <= 1]), (sources, 1))
    for _ in range(_SEARCH_REFINEMENTS):
        tried, (costs, floors) = shares, np.vectorize(figures)(kinds[:, None], shares)
        picks = pack(shares * (1 - 1e-12), costs, kinds, 1e-6).picks
        chosen = shares[np.arange(sources), picks]
        shares = _halve(shares, -np.abs(np.arange(shares.shape[1] - 1) + 0.5 - picks[:, None]), 2)
        if stopping.is_due():
            break
    solution = planners.solve(uplink.with_shares(chosen.tolist()))
    note = (
        f"with {keys} the shares are searched on a grid, not proven optimal; only the narrowed "
        "bound, for the reported shares, is tight"
    )
    # More of the slot never hurts, so each share may be rounded up for free. A budget that falls
    # with the share breaks that argument, and so does a level that moves with it. So does a
    # blocklength: a weak signal can decode more often in fewer channel uses.
    bound, scheme = None, cast(SeparableScheme, uplink.radio.scheme)
    if scales and scheme.budget_factor(exact([0.5])) == 1 and not uplink.radio.level_at_peak:
        lower = np.hstack([np.zeros((sources, 1)), tried[:, :-1]])
        bound = min(pack(lower, floors, kinds, 1e-4).bound, solution.cost)
    return replace(solution, lower_bound=bound, narrowed_bound=solution.lower_bound, notes=(note,))


def _halve(edges: Array, urgency: Array, count: int) -> Array:
    """Add the midpoints of each row's `count` most urgent intervals."""
    chosen = np.argsort(-urgency, axis=1, kind="stable")[:, :count]
    middles = np.take_along_axis((edges[:, :-1] + edges[:, 1:]) / 2, chosen, axis=1)
    return np.sort(np.hstack([edges, middles]), axis=1)


def _envelope(planner: Planner) -> Callable[[Array], Array]:
    """The best lower bound on one source's cost that the cuts give, for any budget."""
    lines = {0.0: planner.problem.least_cost}
    for cut in planner.cuts:
        lines[float(cut.prices)] = max(cut.floor, lines.get(float(cut.prices), -np.inf))
    hull: list[tuple[float, float, float]] = []  # (the budget from which it is best, price, floor)
    for price, floor in sorted(lines.items(), reverse=True):
        while hull and (start := (hull[-1][2] - floor) / (hull[-1][1] - price)) <= hull[-1][0]:
            hull.pop()
        hull.append((start if hull else 0.0, price, floor))
    starts, prices, floors = np.array(hull).T

    def bound(budget: Array) -> Array:
        line = np.searchsorted(starts, budget, side="right") - 1
        return np.asarray(floors[line] - prices[line] * budget)

    return bound
