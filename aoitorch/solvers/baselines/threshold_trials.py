"""Threshold rules tried on the true channel, with a count of the work that this took."""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

from torch import Tensor

from aoitorch.evaluation.exact import evaluate_exactly
from aoitorch.model.uplink import Uplink
from aoitorch.solvers.baselines.threshold_chain import ThresholdChain, state_counts
from aoitorch.solvers.baselines.threshold_rule import Ages, Contention, ThresholdRule

ROUNDING = 1e-9  # of a cost or a load
_MOST_DUE_STATES = 700  # beyond this, the exact chain's sparse methods are the quicker
_MOST_ENTRIES = 2**22  # of one chain's matrices


class Trial(NamedTuple):
    """Trials sort best first: by overspend, and then by cost."""

    overspend: float
    cost: float
    rule: ThresholdRule
    load: tuple[float, ...]  # power/budget


class Trials:
    def __init__(self, uplink: Uplink) -> None:
        self.uplink, self.work = uplink, 0.0
        self._counts = cache(lambda ages: state_counts(uplink.radio.ages, ages))
        self._chain = lru_cache(maxsize=32)(lambda ages: ThresholdChain(uplink, ages))

    def batched(self, ages: Ages) -> bool:
        states, due = self._counts(ages)
        return bool(due <= _MOST_DUE_STATES and states * due <= _MOST_ENTRIES)

    def seconds(self, ages: Ages, count: int) -> float:
        """About how long `count` trials take. It is a formula, so that results repeat exactly."""
        states, due = self._counts(ages)
        if not self.batched(ages):
            return float(count * (5e-3 + 2e-6 * states))
        return float(3e-3 + 3e-5 * min(ages) + count * (1e-5 + 1e-8 * due**2 + 3e-11 * due**3))

    def many(
        self, ages: Ages, contention: Contention, grid: Tensor, ceiling: float
    ) -> Iterator[Trial]:
        """The rules with these levels [C, N]. Costs above `ceiling` may be understated."""
        self.work += self.seconds(ages, len(grid))
        if not self.batched(ages):
            yield from (self.one(ThresholdRule(ages, (*one,), contention)) for one in grid.tolist())
            return
        chain = self._chain(ages)
        for some in grid.split(max(1, _MOST_ENTRIES // 8 // chain.size**2)):
            columns = (part.tolist() for part in (some, *chain.figures(some, contention, ceiling)))
            for levels, cost, load, final in zip(*columns, strict=True):
                rule = ThresholdRule(ages, tuple(levels), contention)
                yield _trial(rule, cost, load) if final else self.one(rule)

    def one(self, rule: ThresholdRule) -> Trial:
        found = evaluate_exactly(rule.table(self.uplink.radio), self.uplink)
        return _trial(rule, found.cost, (found.power / self.uplink.radio.budgets).tolist())


def _trial(rule: ThresholdRule, cost: float, load: Sequence[float]) -> Trial:
    excess = max(load) - 1
    return Trial(excess if excess > ROUNDING else 0.0, cost, rule, tuple(load))
