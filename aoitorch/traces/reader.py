"""From a file to unit-mean power gains."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from aoitorch.errors import InputError
from aoitorch.traces.cells import CellParser
from aoitorch.traces.columns import MIN_READINGS, TOO_FEW, Column, quoted
from aoitorch.traces.diagnostics import DECIBELS_PER_DECADE, diagnose
from aoitorch.traces.formats import read_column

Unit = Literal["db", "linear", "amplitude"]


@dataclass(frozen=True, eq=False)
class Trace:
    gains: NDArray[np.float64]  # linear power gains in file order, divided by their mean
    used: NDArray[np.bool_]  # for each data row, whether it has a reading in this column
    file: str  # absolute; the rows of one file are taken to be simultaneous
    column: str  # header text, or "column 4"; the user's text, unescaped
    unit: str
    low: float  # range of the readings used, in the file's unit
    high: float
    warnings: tuple[str, ...]

    @property
    def rows_dropped(self) -> int:
        return len(self.used) - len(self.gains)

    @cached_property
    def mean_db(self) -> float:
        """The mean power that the gains were divided by, in the file's own reference."""
        is_db = self.unit == "db"
        peak_db = self.high if is_db else DECIBELS_PER_DECADE[self.unit] * np.log10(self.high)
        return float(peak_db - 10 * np.log10(self.gains.max()))

    def by_row(self) -> NDArray[np.float64]:
        """The gain in each data row; NaN where there is no reading."""
        gains = np.full(len(self.used), np.nan)
        gains[self.used] = self.gains
        return gains


def read_trace(
    path: Path,
    column: str | int | None,
    unit: Unit,
    missing: Sequence[float | str] = (),
) -> Trace:
    """Read one column of a measured trace; any unusable input raises a one-line InputError."""
    if unit not in ("db", "linear", "amplitude"):
        raise InputError("set channel.unit to db (which covers dBm), linear or amplitude")
    if isinstance(column, bool) or not isinstance(column, str | int | None):
        raise InputError(f"channel.column must be a name or a number from 1, not {quoted(column)}")
    if isinstance(missing, str) or not isinstance(missing, Sequence):
        raise InputError("channel.missing must be a list, such as [0, -999]")
    parser = CellParser(missing)
    try:
        found = read_column(Path(path), column, parser)
        return _to_trace(found, str(Path(path).resolve()), unit, parser.missing_numbers)
    except InputError as error:
        raise type(error)(f"channel.path {quoted(path, limit=500)}: {error}") from error


def _to_trace(column: Column, file: str, unit: str, missing: list[float]) -> Trace:
    name = quoted(column.name)
    used = ~(np.isnan(column.values) | np.isin(column.values, missing))
    values = column.values[used]
    if np.iscomplexobj(values) and unit != "amplitude":
        raise InputError(f"{name} is complex; set channel.unit=amplitude to use its magnitude")
    readings: NDArray[np.float64] = np.abs(values) if np.iscomplexobj(values) else values.real
    dropped = len(column.values) - len(readings)
    if len(readings) < MIN_READINGS:
        raise InputError(
            f"{TOO_FEW}, and {name} has {len(readings)} ({dropped} rows have none); "
            "check channel.column and channel.missing"
        )
    low, high = float(readings.min()), float(readings.max())
    if np.isinf([low, high]).any():
        raise InputError(
            f"{name} holds {low if np.isinf(low) else high}; correct it, "
            "or list it in channel.missing if it means no reading"
        )
    if unit != "db" and low < 0:
        raise InputError(
            f"{name} goes down to {low:.10g}, but {unit} values cannot be negative; set "
            "channel.unit=db for dB or dBm, or list a sentinel in channel.missing"
        )
    # Relative to the peak, so that nothing overflows.
    if unit == "db":
        gains = 10 ** (readings / 10 - high / 10)
    else:
        gains = (readings / (high or 1)) ** (2 if unit == "amplitude" else 1)
    if gains.min() == gains.max():
        raise InputError(
            f"{name} is constant at {high:.10g}, so it has no fading; "
            "check channel.column and channel.unit"
        )
    gains /= gains.mean()
    warnings = (*column.warnings, *diagnose(readings, gains, unit))
    return Trace(gains, used, file, column.name, unit, low, high, warnings)
