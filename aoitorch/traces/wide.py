"""A table that is wider than it is long: a row for each link, and time along the rows."""

import re
from collections.abc import Iterator
from itertools import zip_longest

from aoitorch.traces import names
from aoitorch.traces.cells import CellParser
from aoitorch.traces.columns import MIN_READINGS, folded
from aoitorch.traces.headers import Row, counts_up

_PROBED_CELLS = 200


def rows_of_links(content: list[Row], wanted: str | int | None, parser: CellParser) -> list[Row]:
    """The rows to read as columns; none if the table is to be read downwards."""
    long = [row for row in content if len(row) >= MIN_READINGS]
    if not long or len(content) >= max(map(len, long)):
        return []
    links = [row for row in long if _holds_readings(row, parser)]
    if len(links) > 1 and _numbers_the_times(links[0], parser):
        links = links[1:]
    if not links or len(content) - len(links) >= MIN_READINGS:
        return []
    headers = [row for row in long[: long.index(links[0])] if sum(map(bool, row)) >= MIN_READINGS]
    for header in headers:
        is_named = isinstance(wanted, str) and folded(wanted) in map(folded, header)
        # Times are named alike, as t1, t2 and so on; columns that differ in kind are not.
        kinds = {re.sub(r"[\d.]+", "", cell).strip() for cell in header[-MIN_READINGS // 2 :]}
        if (is_named and not str(wanted).isdecimal()) or len(kinds - {""}) > 1:
            return []
    most = max(sum(map(parser.is_reading, row[: 2 * len(links) + _PROBED_CELLS])) for row in links)
    return links if most > len(links) else []


def transposed(links: list[Row]) -> Iterator[Row]:
    trimmed = (row if row[-1].strip() else row[:-1] for row in links)  # a closing separator
    return map(list, zip_longest(*trimmed, fillvalue=""))


def _holds_readings(row: Row, parser: CellParser) -> bool:
    return parser.is_numeric(row[:: len(row) // _PROBED_CELLS + 1])


def _numbers_the_times(row: Row, parser: CellParser) -> bool:
    """As pandas's header does. A row labelled as the time is a series like the others."""
    first = next(i for i, cell in enumerate(row) if parser.is_reading(cell))
    return counts_up(row[first:]) and not names.TIME.search(row[0])
