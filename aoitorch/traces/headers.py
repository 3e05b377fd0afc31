"""Headers that do not look like one: pandas's numbered columns, and R's, which is a name short."""

import re
from collections.abc import Sequence
from itertools import pairwise

from aoitorch.traces import names
from aoitorch.traces.cells import CellParser
from aoitorch.traces.columns import folded

Row = list[str]

_WHOLE = re.compile(r"\d+")
_MOST_POSITIONS = 50  # a larger lone number is more likely a sentinel, which has its own warning


def counts_up(cells: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    """Whether the cells read 0, 1, 2 and so on, or from another of `starts`."""
    texts = list(map(folded, cells))
    return any(texts == list(map(str, range(first, first + len(texts)))) for first in starts)


def rises(cells: Sequence[str], parser: CellParser) -> bool:
    """Whether the cells are numbers that never decrease, like a time or a counter."""
    numbers = [number for cell in cells if (number := parser.number(cell)) is not None]
    return len(numbers) == len(cells) and all(a <= b for a, b in pairwise(numbers))


def is_numbered_header(row: Row, below: list[Row], parser: CellParser) -> bool:
    """Whether a first row such as `0`, `,0`, `0,1,2` or `2412,2437` names the columns below it."""
    places = [i for i, cell in enumerate(row) if parser.is_reading(cell)]
    cells = [row[i].strip() for i in places]
    below = [other for other in below if len(other) >= len(row) and (other != row or len(row) == 1)]
    if not cells or len(below) < 2 or len(set(cells)) < len(cells):
        return False
    columns = [[other[i] for other in below if parser.is_reading(other[i])] for i in places]
    signals = [
        (cell, column)
        for cell, column in zip(cells, columns, strict=True)
        if column and not rises(column, parser)
    ]
    distances = [_distance(cell, column, parser) for cell, column in signals]
    has_index = not row[0].strip() and all(other[0].strip() for other in below)
    if not counts_up(cells, starts=(0, 1) if len(cells) > 1 else (0,)):
        # Some of pandas's numbered columns, or names such as frequencies and node ids.
        is_position = all(cell.isdecimal() and int(cell) < _MOST_POSITIONS for cell in cells)
        is_position = is_position and len(cells) == sum(bool(cell.strip()) for cell in row)
        is_apart = len(distances) == len(cells) and min(distances) > (0.5 if is_position else 1)
        return (is_position and has_index) or (is_apart and (is_position or len(cells) > 1))
    # pandas writes every cell of a column of floats with a point, and its names without one.
    among_floats = any(not any(re.fullmatch(r"\s*-?\d+\s*", c) for c in own) for _, own in signals)
    return has_index or len(cells) > 2 or among_floats or any(far > 0 for far in distances)


def _distance(cell: str, column: list[str], parser: CellParser) -> float:
    """How far the cell lies outside the column's usual values, in widths of their range."""
    value, values = parser.number(cell) or 0.0, sorted(parser.number(c) or 0.0 for c in column)
    low, high = values[0], values[-1]
    return max(low - value, value - high, 0) / (high - low)


def may_be_shifted(header: Row, below: list[Row]) -> bool:
    """An R table padded by a spreadsheet: row numbers have a name, and the last cells none."""
    named = len([name for name in header if name.strip()])
    is_short = bool(header[0].strip()) and all(len(row) == named + 1 for row in below)
    is_counter = names.TIME.search(header[0]) or names.LINK.search(header[0])
    return is_short and not is_counter and counts_up([row[0] for row in below], starts=(1,))


def lacks_row_name(header: Row, below: list[Row], is_quoted: bool, parser: CellParser) -> bool:
    """Whether each row starts with a name of its own, for which R's header has no cell."""
    if len(below) < 2 or any(len(row) != len(header) + 1 for row in below):
        return False
    if not any(row[-1].strip() for row in (header, *below)):  # a closing separator
        header, below = header[:-1], [row[:-1] for row in below]
    if not all(map(str.strip, header)) or not any(row[-1].strip() for row in below):
        return False
    if any(map(parser.is_reading, header)) and not counts_up(header):
        return False
    if not any(map(parser.is_reading, below[0])) and any(map(parser.is_reading, below[-1])):
        return False  # that row is the header, and this one a title
    first = [row[0].strip() for row in below]
    if len(set(first)) < len(first):
        return False
    if not all(_WHOLE.fullmatch(cell) or parser.number(cell) is None for cell in first):
        return False
    # Under `time,rssi`, a row `7,-70,5` has a cell too many at its end, not at its start.
    second = [row[1] for row in below]
    is_shifted_wrongly = all(map(parser.is_reading, second)) and not rises(second, parser)
    return is_quoted or not (names.TIME.search(header[0]) and is_shifted_wrongly)
