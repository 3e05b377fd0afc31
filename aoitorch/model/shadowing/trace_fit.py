"""Fitting a rule that turns a trace's earlier readings into a state that predicts the next one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from aoitorch.errors import InputError
from aoitorch.settings import Real, Settings

Series = NDArray[np.float64]

MOST_SMOOTHING = 0.999
FEWEST_IN_A_STATE = 50  # readings; fewer leave its chances of decoding uncertain by over 0.07
_SMOOTHINGS = (0.0, 0.5, 0.75, 0.9, 0.97)  # averages over about 1, 2, 4, 10 and 30 readings
_STATE_COUNTS = (2, 3, 4, 6, 8, 12)
_FOLDS = 5  # consecutive parts, each held out in turn
_QUANTILES = (np.arange(10) + 0.5) / 10  # levels are quantiles, so those are what must be predicted
_MOST_SCORED = 20_000  # readings; more would not change the choice
# Solvers pay for each state, so the fewest win that come this close to the best prediction.
_CLOSE_ENOUGH = 0.02


class StateRule(Settings):
    """The state is the number of edges below a moving average of the earlier readings.

    Readings are in dB over the trace's mean power. After each one, raised to `floor_db` if lower,
    the average becomes smoothing × average + (1 − smoothing) × reading.
    """

    smoothing: Real = Field(ge=0, le=MOST_SMOOTHING)
    floor_db: Real
    edges_db: tuple[Real, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if (np.diff(self.edges_db) <= 0).any():
            raise ValueError("edges must rise")
        return self

    @property
    def count(self) -> int:
        return len(self.edges_db) + 1

    def states(self, gains: Series) -> NDArray[np.intp]:
        """The state before each reading, when the first reading follows the last."""
        average = _earlier_average(_decibels(gains, self.floor_db), self.smoothing)
        return np.searchsorted(self.edges_db, average)


def _decibels(gains: Series, floor_db: float | None = None) -> Series:
    floor = gains[gains > 0].min() if floor_db is None else 10 ** (floor_db / 10)
    levels: Series = 10 * np.log10(np.maximum(gains, floor))
    return levels


def _earlier_average(levels: Series, smoothing: float) -> Series:
    """Each pass doubles the number of earlier readings that are summed."""
    average, span = (1 - smoothing) * np.roll(levels, 1), 1
    while smoothing**span > 1e-17:
        average, span = average + smoothing**span * np.roll(average, span), 2 * span
    return average


def _edges(averages: Series, count: int) -> Series:
    """Edges of `count` bins, as equally filled as ties allow; fewer if the values are too few."""
    values, repeats = np.unique(averages.round(6), return_counts=True)
    below, cuts = np.concatenate([[0], repeats.cumsum()]), [0]
    for left in range(min(count, len(values)), 1, -1):
        wanted = below[cuts[-1]] + (below[-1] - below[cuts[-1]]) / left
        cuts.append(
            int(np.clip(abs(below - wanted).argmin(), cuts[-1] + 1, len(values) - left + 1))
        )
    above = np.array(cuts[1:], dtype=int)
    midway: Series = (values[above - 1] + values[above]) / 2  # so that rounding moves no reading
    return midway


def _held_out_error(levels: Series, averages: Series, count: int) -> float:
    """The mean quantile loss, in dB, on each part of the trace after fitting to the others.

    It is doubled, so that a forecast of one value would score its mean absolute error.
    """
    step = len(levels) // _MOST_SCORED + 1
    levels, averages = levels[::step], averages[::step]
    part, total = np.arange(len(levels)) * _FOLDS // len(levels), 0.0
    for held in (part == number for number in range(_FOLDS)):
        edges = _edges(averages[~held], count)
        state = np.searchsorted(edges, averages)
        sizes = np.bincount(state[~held], minlength=len(edges) + 1)
        ranked = levels[~held][np.lexsort((levels[~held], state[~held]))]
        ranks = (sizes.cumsum() - sizes)[:, None] + (sizes[:, None] * _QUANTILES).astype(int)
        miss = levels[held, None] - ranked[ranks][state[held]]
        total += 2 * (miss * (_QUANTILES - (miss < 0))).mean(1).sum()
    return float(total / len(levels))


def fit_rules(
    traces: Sequence[Series], states: int | None, smoothing: float | None
) -> list[StateRule]:
    """A rule for each trace, all with one number of states. What is None is chosen."""
    most_states = max(2, min(map(len, traces)) // FEWEST_IN_A_STATE)
    counts = [states] if states else [count for count in _STATE_COUNTS if count <= most_states]
    options = [_best_by_count(_decibels(gains), counts, smoothing) for gains in traces]
    errors = {
        count: sum(own[count][0] for own in options)
        for count in counts
        if all(count in own for own in options)
    }
    if not errors:
        raise InputError(
            f"shadowing.states={counts[0]} is not allowed: the trace has too few distinct readings "
            "to fill so many states; use fewer, or auto"
        )
    most = min(errors.values()) * (1 + _CLOSE_ENOUGH)
    count = min(count for count, error in errors.items() if error <= most)
    return [own[count][1] for own in options]


def _best_by_count(
    levels: Series, counts: Sequence[int], smoothing: float | None
) -> dict[int, tuple[float, StateRule]]:
    """For each number of states that the trace can fill, the least held-out error and its rule."""
    best: dict[int, tuple[float, StateRule]] = {}
    for weight in _SMOOTHINGS if smoothing is None else (smoothing,):
        averages = _earlier_average(levels, weight)
        for count in counts:
            error = _held_out_error(levels, averages, count)
            if count in best and best[count][0] <= error:
                continue
            if len(edges := _edges(averages, count)) == count - 1:
                rule = StateRule(smoothing=weight, floor_db=levels.min(), edges_db=edges.tolist())
                best[count] = error, rule
    return best


@dataclass(frozen=True)
class FitQuality:
    """How far a rule can be trusted on the trace that it was fitted to."""

    error_db: float  # on held-out readings
    memoryless_error_db: float  # the same with one state
    fewest_readings: int  # in any state
    drift_db: (
        float  # the standard deviation of the parts' mean powers, or of their mean dB if larger
    )

    @classmethod
    def of(cls, rule: StateRule, gains: Series) -> Self:
        levels = _decibels(gains, rule.floor_db)
        averages = _earlier_average(levels, rule.smoothing)
        parts = zip(np.array_split(gains, _FOLDS), np.array_split(levels, _FOLDS), strict=True)
        powers, means = np.transpose(
            [(linear.mean(), decibels.mean()) for linear, decibels in parts]
        )
        return cls(
            _held_out_error(levels, averages, rule.count),
            _held_out_error(levels, averages, 1),
            int(np.bincount(rule.states(gains), minlength=rule.count).min()),
            float(np.std([_decibels(powers, rule.floor_db), means], axis=1, ddof=1).max()),
        )
