"""Which of the bounds for few sources to try."""

from functools import partial

from aoitorch.model.uplink import Uplink
from aoitorch.solvers.index.counts_bound import counts_bound
from aoitorch.solvers.index.pairs import pair_bound
from aoitorch.solvers.index.relaxation import Relaxation

_GAP_WORTH_COUNTS = 0.02  # their smoothing and short tables lose up to half a percent
_GAP_WORTH_BOTH = 0.03  # each takes seconds, and the second seldom adds to the first


def tighter_bound(own: Uplink, relaxed: Relaxation, cost: float) -> float:
    """A lower bound, or 0, for an uplink with one source of each class and a policy's `cost`."""
    if cost <= relaxed.bound * (1 + _GAP_WORTH_COUNTS):
        return pair_bound(own, relaxed)
    first, second = partial(counts_bound, own, relaxed, cost), partial(pair_bound, own, relaxed)
    if own.radio.process.period == 1:  # with no rounds to interlock, pairs tell nearly all
        first, second = second, first
    bound = first()
    return bound if cost <= bound * (1 + _GAP_WORTH_BOTH) else max(bound, second())
