"""The least share of the slot with which each source can keep its guarantee.

In units of its strongest power, the least power that keeps a guarantee does not depend on the
share, while the budget grows with it. The guarantees are possible if those least shares fit.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from aoitorch import stopping
from aoitorch.errors import ImpossibleError
from aoitorch.evaluation.performance import ROUNDING_EXCESS
from aoitorch.model.uplink import Uplink
from aoitorch.solvers import verdicts
from aoitorch.solvers.certified.separable import SourcePlanners, excess_doubt
from aoitorch.solvers.knapsack import Array

_RESERVE = 0.1  # of the tolerance: a budget on the very edge would leave its guarantee undecided
_HALVINGS = 32  # to about 1e-8 of a share
_MOST_TANGENTS, _CLOSE = 8, 0.01  # to find how near the sources can come, and to what share of it
_LEAST_SHARE = 1e-15


class LeastShares(NamedTuple):
    """Each is [N], and 0 for a source without a guarantee."""

    power: Array  # no less keeps the guarantee, in units of the source's strongest power
    needed: Array  # no smaller share does
    enough: Array  # this one does


def least_shares(
    uplink: Uplink, planners: SourcePlanners, budgets: Callable[[Array], Array], tolerance: float
) -> LeastShares:
    """`budgets` maps shares [N, 1] to budgets in those units. ImpossibleError if none will do."""
    radio, doubt = uplink.radio, excess_doubt(uplink)
    if radio.max_cost is None:
        return LeastShares(*np.zeros((3, radio.sources)))
    limits, least_power = radio.max_cost.numpy(), cache(planners.least_power)
    each = [planners.planner(uplink.only(source))[0] for source in range(radio.sources)]

    def powers(limits: Array) -> Array:
        """Rows of the bound on each least power, its slope by the limit, and a power that does."""
        found, short = np.zeros((3, len(limits))), dict[int, float]()
        for source in np.flatnonzero(np.isfinite(limits)).tolist():
            try:
                plan = least_power(each[source], float(limits[source]), doubt)
            except ImpossibleError as error:
                short[source] = error.excess
                continue
            assert plan.cost_prices is not None
            found[:, source] = plan.lower_bound, plan.cost_prices[0], plan.performance.power[0]
        if short:
            raise verdicts.impossible([*short], max(short.values()))
        return found

    def shares(power: Array) -> tuple[Array, Array]:
        """Just below and just above the least shares whose budgets allow it; 2 if none does."""

        def too_small(log_share: Array) -> Array:
            return np.asarray(budgets(np.exp(log_share + 0 * power)[:, None])[:, 0] < power)

        ends, beyond = _edge(too_small, np.log(_LEAST_SHARE), 0.0), too_small(0 * power)
        below, above = (np.where(beyond, 2.0, np.exp(one)) * (power > 0) for one in ends)
        return np.where(below > 2 * _LEAST_SHARE, below, 0.0), above

    bound, slope, power = powers(limits)
    needed = shares(bound)[0]
    if needed.sum() <= 1:
        return LeastShares(bound, needed, shares(power * (1 + _RESERVE * tolerance))[1])

    # The least power is convex in the limit, so its tangent rules out looser limits too.
    named = needed > (1 if needed.max() > 1 else 0)
    limits, excess = np.where(named, limits, np.inf), 0.0
    for _ in range(_MOST_TANGENTS):
        fall = slope * np.where(named, limits, 0)

        def too_large(step: Array, bound: Array = bound, fall: Array = fall) -> Array:
            return np.asarray(shares((bound - fall * step) * named)[0].sum() > 1)

        step = float(_edge(too_large, 0.0, 1 + excess)[0])
        excess += step
        if step <= _CLOSE * excess or stopping.is_due():
            break
        bound, slope, _ = powers(limits * (1 + excess))
    if excess <= ROUNDING_EXCESS + doubt:
        raise verdicts.undecided(excess, "raise system.max_cost a little")
    raise verdicts.impossible(np.flatnonzero(named).tolist(), excess)


def _edge(holds: Callable[[Array], Array], low: float, high: float) -> tuple[Array, Array]:
    """Bisect between `low`, where it holds, and `high`, for each element of its result."""
    below, above = np.asarray(low), np.asarray(high)
    for _ in range(_HALVINGS):
        middle = (below + above) / 2
        passed = holds(middle)
        below, above = np.where(passed, middle, below), np.where(passed, above, middle)
    return below, above
