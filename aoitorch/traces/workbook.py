"""Excel workbooks: choose the worksheet and hand over its rows."""

import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from aoitorch.errors import InputError
from aoitorch.traces.cells import CellParser
from aoitorch.traces.columns import MIN_READINGS, Column, check_bytes, folded, quoted
from aoitorch.traces.headers import Row
from aoitorch.traces.layout import HEAD_ROWS, filled_width, find_layout, has_content
from aoitorch.traces.request import Request
from aoitorch.traces.table import read_table


def read_workbook(path: Path, request: Request) -> Column:
    import openpyxl

    wanted = request.column
    with path.open("rb") as file:  # given a path, openpyxl would insist on the extension
        with zipfile.ZipFile(file) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                raise InputError("this archive is not a workbook; unpack it, or save as .xlsx")
            check_bytes(sum(entry.file_size for entry in archive.infolist()), "unpacked .xlsx")
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        title, mark, rest = str(wanted).partition("!")
        if mark and (named := [sheet for sheet in sheets if folded(sheet.title) == folded(title)]):
            sheets, wanted = named, rest or None
        sheet = _choose_sheet(sheets, wanted, request.parser)
        return read_table(_rows(sheet), replace(request, column=wanted))


def _choose_sheet(sheets: list[Any], wanted: str | int | None, parser: CellParser) -> Any:
    if len(sheets) == 1:
        return sheets[0]
    tables, with_name = [], []
    for sheet in sheets:
        head = list(islice(_rows(sheet), HEAD_ROWS))
        layout = find_layout(head, wanted, parser, spaced=False)
        rows = sum(map(has_content, head[layout.start :])) if layout else 0
        if layout and max(rows, len(layout.numeric)) >= MIN_READINGS:
            tables.append(sheet)
            if isinstance(wanted, str) and folded(wanted) in map(folded, layout.names):
                with_name.append(sheet)
    found = with_name or tables or sheets[:1]
    if len(found) > 1:
        raise InputError(
            f"the sheets {', '.join(quoted(sheet.title) for sheet in found)} all hold data; name "
            f"one in channel.column, as in {quoted(f'{found[0].title}!{wanted or 1}')}"
        )
    return found[0]


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs store a wrong size, which would cut the table short
    rows = (["" if cell is None else str(cell) for cell in row] for row in sheet.values)
    head = list(islice(rows, HEAD_ROWS))
    width = max(map(filled_width, head), default=0)
    # Cells cannot shift in a sheet, so every row can be brought to one width.
    return ((row + [""] * width)[:width] for row in chain(head, rows))
