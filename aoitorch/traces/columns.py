"""What all formats share: the limits, the choice of a column, and quoting the file's text."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from aoitorch.errors import InputError, TooLargeError

MIN_READINGS = 20
MAX_ROWS = 50_000_000
MAX_COLUMNS = 10_000
MAX_MEGABYTES = {"text": 2000, ".npy": 2000, ".mat": 500, "JSON": 200, "unpacked .xlsx": 200}
TOO_FEW = f"too few readings; a trace needs a column of at least {MIN_READINGS} numbers"


@dataclass(frozen=True)
class Column:
    name: str
    values: NDArray[np.float64] | NDArray[np.complex128]  # one per data row; NaN is no reading
    warnings: tuple[str, ...] = ()


def quoted(text: object, limit: int = 60) -> str:
    """Shorten the user's text and escape its control characters."""
    plain = str(text)
    return repr(plain if len(plain) <= limit else plain[:limit] + "...")


def folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("\ufeff", "").strip().casefold()


def check_bytes(size: int, kind: str) -> None:
    if size > MAX_MEGABYTES[kind] * 1e6:
        raise TooLargeError(
            f"{size / 1e6:.0f} MB is past the limit of {MAX_MEGABYTES[kind]} MB for {kind}; "
            "save only the signal's column as .npy, or use a part of the trace"
        )


def check_file_size(path: Path, kind: str) -> None:
    check_bytes(path.stat().st_size, kind)


def check_shape(rows: int, columns: int = 1) -> None:
    for count, limit, what in (rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns"):
        if count > limit:
            raise TooLargeError(
                f"about {count:,} {what} are past the limit of {limit:,}; use a part of the trace"
            )


def column_name(names: Sequence[str], index: int) -> str:
    return names[index].strip() or f"column {index + 1}"


def choose_column(
    names: Sequence[str], numeric: Sequence[int], wanted: str | int | None, nested: bool = False
) -> int:
    """Find the index of `wanted`. With `nested`, the end of a dotted path is enough."""

    def listing(indices: Sequence[int]) -> str:
        shown = [f"{i + 1} ({quoted(names[i])})" if names[i] else str(i + 1) for i in indices[:30]]
        return ", ".join(shown) + (", ..." if len(indices) > 30 else "") or "none"

    choices = f"the numeric columns are {listing(numeric)}"
    if wanted is None:
        if len(numeric) == 1:
            return numeric[0]
        raise InputError(f"set channel.column to a name or number: {choices}")
    if isinstance(wanted, str):
        key = folded(wanted)
        found = [i for i in range(len(names)) if folded(column_name(names, i)) == key]
        if nested and not found:
            found = [i for i, name in enumerate(names) if folded(name).endswith("." + key)]
        if len(found) > 1:
            found = [i for i in found if names[i].strip() == wanted.strip()] or found
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"channel.column {quoted(wanted)} fits columns {listing(found)}; give the number"
            )
        if not key.isdecimal():
            why = "is not in the file" if any(names) else "needs a header with a name per column"
            raise InputError(f"channel.column {quoted(wanted)} {why}; {choices}")
    if not 1 <= int(wanted) <= len(names):
        raise InputError(f"channel.column must be from 1 to {len(names)}, not {wanted}; {choices}")
    return int(wanted) - 1
