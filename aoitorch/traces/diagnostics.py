"""Warnings about readings that parse well but are probably not what the user wants."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

_USUAL_SENTINELS = (0, -1, 99, -99, 100, -100, 127, -127, -128, 255, -200, 999, -999, -9999)
DECIBELS_PER_DECADE = {"linear": 10, "amplitude": 20}
_FEW_READINGS = 100
_STRONG_CORRELATION = 0.3
REPLAY_ADVICE = "to see what that costs, evaluate a saved run with replay=true"


def diagnose(readings: NDArray[np.float64], gains: NDArray[np.float64], unit: str) -> Iterator[str]:
    count = len(readings)
    for value, repeats in _likely_sentinels(readings, unit):
        yield (
            f"{value:.10g} ({repeats} of {count} readings) stands apart from the other values; "
            "if it is a sentinel for no reading, add it to channel.missing"
        )
    if count < _FEW_READINGS:
        yield f"{count} readings give only a rough picture of the channel; use a longer trace"
    if unit == "db" and readings.min() >= 0 and np.median(readings) < 1.5:
        yield "no reading is negative and most are near 1 or below; check that channel.unit is db"
    if np.all(readings[1:] >= readings[:-1]):
        yield "the readings never decrease, like a time or a counter; check channel.column"
    correlation = lag_one_correlation(gains)
    if abs(correlation) > max(_STRONG_CORRELATION, 3 / np.sqrt(count)):
        yield (
            f"the gains are strongly correlated in time (lag-1 correlation {correlation:.2f}), "
            f"but the model takes slots to be independent; {REPLAY_ADVICE}"
        )


def lag_one_correlation(series: NDArray[np.float64]) -> float:
    centred = series - series.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred or 1))


def _likely_sentinels(readings: NDArray[np.float64], unit: str) -> Iterator[tuple[float, int]]:
    values, counts = np.unique(readings, return_counts=True)
    last = len(values) - 1
    usual = np.flatnonzero(np.isin(values, _USUAL_SENTINELS)).tolist()
    for i in sorted({0, last, *usual}):
        neighbours = [j for j in (i - 1, i + 1) if 0 <= j <= last]
        with np.errstate(all="ignore"):  # a linear zero is infinitely far from its neighbour
            levels = values[[i, *neighbours]]
            if unit != "db":
                levels = DECIBELS_PER_DECADE[unit] * np.log10(levels)
            gap_db = np.abs(levels[1:] - levels[0]).max()
        is_common = counts[i] >= max(3, len(readings) / 100)
        is_pile = is_common and (i == 0 or i in usual) and counts[i] > 10 * counts[neighbours].max()
        # Deep fades are natural, so a lone low value must be further out than a lone high one.
        is_far = gap_db > (10 if is_common or i in usual else 40 if i == 0 else 15)
        if is_pile or (is_far and (is_common or np.isfinite(gap_db) or i > 1)):
            yield float(values[i]), int(counts[i])
