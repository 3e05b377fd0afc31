"""Find the header and the first data row among a table's first rows."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from aoitorch.traces.cells import CellParser
from aoitorch.traces.columns import check_shape, folded
from aoitorch.traces.headers import Row, is_numbered_header, rises

HEAD_ROWS = 1000
COMMENT_MARKS = ("#", "%", "//", "!", "```")
# #N/A and #REF! are cells; `sep=;` is a hint for Excel.
COMMENT = re.compile(r"""\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!|```|"?sep=.?"?\s*$)""")
_UNIT = re.compile(
    r"[(\[](?![-\d.,]+[)\]]$).*[)\]]|db[a-zμ]{0,2}|[mμn]?[wvs]|sec|[kmg]?hz|linear|units?"
)
# A time, a spreadsheet error, or a reading with a remark.
_NOT_A_NAME = re.compile(r"\d+[-:/.]\d+[-:/.\d TZ+]*|#[A-Z/0]+[!?]|(.*[\s<>~])?-\d[\d.]*\W*")


@dataclass(frozen=True)
class Layout:
    names: Row  # one per column; empty strings without a header
    numeric: list[int]
    header: int | None
    start: int


def is_comment(row: Row) -> bool:
    return bool(row and COMMENT.match(row[0]))


def filled_width(row: Row) -> int:
    return max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)


def has_content(row: Row) -> bool:
    return any(map(str.strip, row)) and not is_comment(row)


def cell_at(row: Row, index: int) -> str:
    return row[index] if index < len(row) else ""


def most_common(widths: Iterable[int]) -> int:
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def typical_rows(head: list[Row]) -> list[Row]:
    """A sample from the later half of `head`, which is past any title."""
    rows = [row for row in head if has_content(row)]
    return rows[len(rows) // 2 :][-50:]


def find_layout(
    head: list[Row], wanted: str | int | None, parser: CellParser, spaced: bool
) -> Layout | None:
    """None if no column holds numbers. In a `spaced` table a cell cannot be empty."""
    sample = typical_rows(head)
    width = most_common(map(len, sample))
    check_shape(0, width)
    content = [row for row in head if has_content(row)]

    def is_numeric(index: int) -> bool:
        cells = [cell_at(row, index) for row in sample]
        if not any(map(parser.is_reading, cells)):  # a sparse column needs a longer look
            cells = [cell_at(row, index) for row in content]
        return parser.is_numeric(cells)

    numeric = [index for index in range(width) if is_numeric(index)]
    if not numeric:
        return None
    used_width = most_common(map(filled_width, sample))

    def has_words(row: Row) -> bool:
        return any(parser.number(cell_at(row, index)) is None for index in numeric)

    def has_readings(row: Row) -> bool:
        return any(parser.is_reading(cell_at(row, index)) for index in numeric)

    def is_setting(row: Row) -> bool:
        """Like `Frequency,2400`: a word that no other row starts with, and little else."""
        cells = [cell for cell in row if cell.strip()]
        return (
            parser.number(cells[0]) is None
            and not re.search(r"\d", cells[0].partition(":")[0])
            and (len(cells) <= 2 or len(row) != width)
            and sum(cells[0] in other for other in content) == 1
        )

    def is_data(row: Row) -> bool:
        return has_content(row) and not has_words(row) and not is_setting(row)

    def labels(row: Row) -> Row | None:
        if is_comment(row):  # numpy.savetxt and gnuplot put the header in a comment
            first = row[0].lstrip("#%/!` ")
            row = row[1:] if spaced and not first else [first, *row[1:]]
        fits = len(row) == width if spaced else len(row) >= max(used_width, numeric[-1] + 1)
        if not fits or not has_words(row):
            return None
        like_data = has_readings(row) or any(map(_NOT_A_NAME.fullmatch, row))
        return row if is_named(row) or not like_data else None

    def is_named(row: Row) -> bool:
        return isinstance(wanted, str) and any(
            folded(cell) == folded(wanted) and parser.number(cell) is None for cell in row
        )

    def is_units(row: Row) -> bool:
        return not has_readings(row) and any(_UNIT.fullmatch(folded(cell)) for cell in row)

    first_reading = next((i for i, row in enumerate(head) if is_data(row) and has_readings(row)), 0)
    above = {i: row for i in range(first_reading) if (row := labels(head[i]))}
    top = next(i for i, row in enumerate(head) if has_content(row) and has_readings(row))
    below = [row for row in head[top + 1 :] if has_content(row)]

    def is_title(i: int) -> bool:
        is_set_off = not any(map(any, head[i + 1 : i + 2]))
        return is_comment(head[i]) or filled_width(head[i]) < used_width or is_set_off

    is_unnamed = all(map(is_title, above)) and len(head[top]) >= used_width
    if is_unnamed and is_numbered_header(head[top], below, parser):
        # A comment that names the columns makes a row of numbers a row of data.
        above = above if any(map(is_named, above.values())) else {top: head[top]}
    if isinstance(wanted, str) and not any(map(is_named, above.values())):
        # Numeric metadata can pass for data, but the name shows where the header is.
        later = (i for i in range(first_reading, len(head)) if is_named(head[i]))
        above |= {i: row for i in list(later)[:1] if (row := labels(head[i]))}
    if not above:
        start = next((i for i, row in enumerate(head) if is_data(row)), 0)
        return Layout([""] * width, numeric, None, start)

    def rank(i: int) -> tuple[int, ...]:
        filled = sum(bool(cell_at(above[i], index).strip()) for index in numeric)
        return is_named(above[i]), not is_comment(head[i]), filled, not is_units(above[i]), i

    header = max(above, key=rank)
    start = header + 1
    if start < first_reading and is_units(head[start]):
        start += 1
    names = above[header][: max(width, filled_width(above[header]))]
    names += [""] * (width - len(names))
    if len(head) >= HEAD_ROWS:  # a named column that is empty so far may start later
        numeric = [
            index
            for index, name in enumerate(names)
            if index in numeric
            or (name and all(parser.number(cell_at(row, index)) is not None for row in sample))
        ]
    first_cells = [row[0] for row in head[start:] if has_content(row)]
    if not names[0].strip() and len(numeric) > 1 and rises(first_cells, parser):
        numeric = [index for index in numeric if index]  # the row numbers of R and pandas
    return Layout(names, numeric, header, start)
