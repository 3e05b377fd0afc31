"""Read one column from rows of cells, which come from text or from a worksheet."""

import math
import re
from array import array
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from aoitorch.errors import InputError
from aoitorch.traces.cells import CellParser
from aoitorch.traces.columns import (
    MIN_READINGS,
    TOO_FEW,
    Column,
    check_shape,
    choose_column,
    column_name,
    folded,
    quoted,
)
from aoitorch.traces.layout import (
    COMMENT_MARKS,
    HEAD_ROWS,
    Layout,
    Row,
    cell_at,
    filled_width,
    find_layout,
    has_content,
    is_comment,
)

BATCH_ROWS = 250  # small enough to stay in the cache and out of the garbage collector's way
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|summe|sum|mean|average|avg|median|(min|max)(imum)?|std(ev)?|count):?"
)


def read_table(
    rows: Iterator[Row], wanted: str | int | None, parser: CellParser, spaced: bool = False
) -> Column:
    head = list(islice(rows, HEAD_ROWS))
    content = [row for row in head if has_content(row)]
    if len(content) == 1 and len(head) < HEAD_ROWS and len(content[0]) >= MIN_READINGS:
        return read_table(([cell] for cell in content[0]), wanted, parser)  # a row vector
    layout = find_layout(head, wanted, parser, spaced)
    if layout is None:
        found = f" (the last row tried is {_shown(content[-1])})" if content else ""
        raise InputError(f"{TOO_FEW}, and no column starts with plain numbers{found}")
    index = choose_column(layout.names, layout.numeric, wanted)
    reader = _ColumnReader(layout, index, parser, spaced)
    if not isinstance(wanted, str) or layout.header is None:
        reader.note_skipped(head[: layout.start])
    values = array("d")
    rows = chain(head[layout.start :], rows)
    row_number = layout.start + 1
    tail: list[Row] = []
    while batch := list(islice(rows, BATCH_ROWS)):
        values.fromlist(reader.read_batch(batch, row_number))
        check_shape(len(values))
        row_number += len(batch)
        tail = tail[-10:] + batch
    _reject_summary([row for row in tail if has_content(row)][-10:], content[:MIN_READINGS])
    readings = np.frombuffer(values)
    parser.check_commas(int(np.count_nonzero(~np.isnan(readings))))
    return Column(column_name(layout.names, index), readings, tuple(reader.warnings.values()))


class _ColumnReader:
    def __init__(self, layout: Layout, index: int, parser: CellParser, spaced: bool) -> None:
        self.layout, self.index, self.parser, self.spaced = layout, index, parser, spaced
        self.width = len(layout.names)
        self.warnings: dict[str, str] = {}  # the first of each kind

    def note_skipped(self, rows: list[Row]) -> None:
        """Without a name to confirm the header, say what else could have been data."""
        for i, row in enumerate(rows):
            cell = cell_at(row, self.index)
            doubtful = len(row) == self.width or self.layout.header is None
            if cell.strip() and doubtful and i != self.layout.header and not is_comment(row):
                self.warnings["skipped"] = (
                    f"row {i + 1} ({_shown(row)}) was skipped as a title or metadata; "
                    "check that it is not data, nor a header for other columns than were found"
                )

    def read_batch(self, batch: list[Row], first_number: int) -> list[float]:
        if set(map(len, batch)) == {self.width}:
            cells = [row[self.index] for row in batch]
            first_cells = [row[0] for row in batch]
            maybe_blank = "" in cells and "" in first_cells
            joined = "".join(first_cells)
            maybe_comment = any(mark in joined for mark in COMMENT_MARKS) and any(
                map(is_comment, batch)
            )
            if not maybe_blank and not maybe_comment:
                values = self.parser.read_plain(cells)
                if values is not None:
                    return values
        numbered = enumerate(batch, first_number)
        return [value for n, row in numbered if (value := self._read_row(row, n)) is not None]

    def _read_row(self, row: Row, number: int) -> float | None:
        cell = cell_at(row, self.index)
        if not has_content(row):
            if len(row) == self.width and self.parser.is_reading(cell):
                self.warnings.setdefault(
                    "comment", f"rows like row {number} ({_shown(row)}) were skipped as comments"
                )
            return None
        name = self.layout.names[self.index]
        if name and folded(cell) == folded(name):  # logs joined end to end repeat the header
            return None
        too_long = filled_width(row) > self.width and not is_comment(row[self.width :])
        if too_long or (self.spaced and len(row) < self.width):
            raise InputError(
                f"row {number} ({_shown(row)}) has {len(row)} cells, not {self.width}, so its "
                "columns are ambiguous; quote cells that hold the separator, write NaN in empty "
                "ones, or start the line with # to skip it"
            )
        if len(row) < self.width:
            self.warnings.setdefault(
                "short",
                f"rows like row {number} ({_shown(row)}) have fewer than {self.width} cells; "
                "the absent ones were taken to be the last",
            )
        return self.parser.read(cell, number) if cell else math.nan


def _reject_summary(last_rows: list[Row], first_rows: list[Row]) -> None:
    ordinary = {cell for row in first_rows[2:-10] for cell in row}
    for row in last_rows:
        if any(_SUMMARY.fullmatch(folded(cell)) and cell not in ordinary for cell in row):
            raise InputError(f"the row {_shown(row)} is a summary, not a reading; delete it")


def _shown(row: Row) -> str:
    return quoted(" | ".join(row[: filled_width(row)]))
