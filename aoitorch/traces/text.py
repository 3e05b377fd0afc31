"""CSV, TSV and text in columns: find the separator and split the lines."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from aoitorch.errors import InputError
from aoitorch.traces.cells import CellParser
from aoitorch.traces.columns import (
    Column,
    NoNumbersError,
    check_file_size,
    check_shape,
    folded,
    quoted,
)
from aoitorch.traces.headers import Row, counts_up, lacks_row_name
from aoitorch.traces.layout import (
    COMMENT,
    HEAD_ROWS,
    Layout,
    cell_at,
    has_content,
    most_common,
    typical_rows,
)
from aoitorch.traces.pairs import PairLog
from aoitorch.traces.request import Request
from aoitorch.traces.table import BATCH_ROWS, no_numbers, read_rows, read_table

_SPACES = " "
_WHOLE_LINE = "\x1f"  # a separator that text does not hold
_COMMA_BETWEEN_DIGITS = re.compile(r"[-+−]?\d+,\d+(?:[eE][-+]?\d+)?")
_UNIT_AFTER_NAME = re.compile(r"(?<!\S)([^\s\d\"#%(\[][^\s\"]* [(\[][^\s\d\"]+[)\]])(?!\S)")
_SPACED_IMAGINARY = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.]+(?:[eE][-+]?\d+)?[ij]\b)")
_MOST_TITLE_LINES = 50


def read_text(path: Path, encoding: str, request: Request, skipped: range = range(0)) -> Column:
    """Read a table, or a log of key=value pairs. The `skipped` lines are known to be metadata."""
    check_file_size(path, "text")

    def lines() -> Iterator[str]:
        with path.open(encoding=encoding, errors="replace") as file:
            yield from (
                "\n" if i in skipped else line for i, line in enumerate(islice(file, skipped.stop))
            )
            yield from file

    head = list(islice(lines(), HEAD_ROWS))
    if len(head) == HEAD_ROWS:
        line_bytes = len("".join(head).encode(encoding, "replace")) / HEAD_ROWS
        # Halved, since lines often grow; read_table enforces the exact limit.
        check_shape(int(path.stat().st_size / line_bytes / 2))
    log, wanted = PairLog(head), request.column
    name = wanted if isinstance(wanted, str) and not wanted.strip().isdecimal() else ""
    has_pairs = log.is_likely or log.has_key(name)
    if name and has_pairs and not log.has_header(name):
        return _read_pairs(log, lines(), request)
    try:
        column = _read_separated(lines(), request)
    except NoNumbersError:
        if not has_pairs:
            raise
        return _read_pairs(log, lines(), request)
    only_a_clock = wanted is None and bool((column.values[1:] >= column.values[:-1]).all())
    return _read_pairs(log, lines(), request) if only_a_clock and log.is_likely else column


def _read_pairs(log: PairLog, lines: Iterator[str], request: Request) -> Column:
    rows = log.rows(lines)
    head = list(islice(rows, HEAD_ROWS))
    content = [row for row in head if row]
    columns = ([cell_at(row, i) for row in content] for i in range(len(log.names)))
    # A key that is seldom there belongs to a title or an event.
    numeric = [
        index
        for index, cells in enumerate(columns)
        if request.parser.is_numeric(cells) and sum(map(bool, cells)) > 1
    ]
    if not numeric:
        raise no_numbers(content)
    return read_rows(head, rows, Layout(log.names, numeric, None, 0), request)


def _read_separated(file: Iterator[str], request: Request) -> Column:
    head, parser = list(islice(file, HEAD_ROWS)), request.parser
    if any(_SPACED_IMAGINARY.search(line[:10_000]) for line in head[-5:]):  # MATLAB's `1 + 2i`
        file = (_SPACED_IMAGINARY.sub(r"\1", line) for line in chain(head, file))
        head = list(islice(file, HEAD_ROWS))
    lines = [line for line in head if line.strip() and not COMMENT.match(line)]
    sample = [line[:10_000] for line in lines[len(lines) // 2 :][-50:]]
    separator = _find_separator(lines[0] if lines else "", sample, parser)
    warnings: tuple[str, ...] = ()
    if separator == "," and _commas_may_be_decimal(sample):
        separator, warnings = _resolve_commas(head, sample, request.column, parser)
    if separator == _SPACES and all(len(line.split()) == 1 for line in sample):
        separator = _WHOLE_LINE  # the only column's name may hold spaces
    width = most_common(map(len, typical_rows(_split_each(sample, separator))))
    if separator == _SPACES:  # keep `RSSI (dBm)` in one cell
        head = [_UNIT_AFTER_NAME.sub(r'"\1"', line) for line in head]
    warnings += _name_the_row_names(head, separator, request)
    rows = chain.from_iterable(_batches(chain(head, file), separator, width))
    column = read_table(rows, request, spaced=separator == _SPACES)
    return replace(column, warnings=warnings + column.warnings)


def _name_the_row_names(head: list[str], separator: str, request: Request) -> tuple[str, ...]:
    """Give a header from R's write.table the empty first name that write.csv would have."""
    try:
        rows = _split_each(head[: 4 * _MOST_TITLE_LINES], separator)
    except csv.Error:  # a cell that is far too long, which is reported later
        return ()
    content = [i for i, row in enumerate(rows) if has_content(row)]
    width = most_common(len(rows[i]) for i in content)
    odd = [i for i in content if len(rows[i]) != width and i < _MOST_TITLE_LINES]
    below = [rows[i] for i in content if odd and i > odd[-1] and len(rows[i]) == width]
    if not odd:
        return ()
    header, names, wanted = head[odd[-1]], rows[odd[-1]], request.column
    is_quoted = header.startswith('"') and head[content[-1]].startswith('"')  # as R quotes them
    if not lacks_row_name(names, below, is_quoted, request.parser):
        return ()
    head[odd[-1]] = f'""{separator}{header}'
    if isinstance(wanted, int) and 1 <= wanted <= len(names):
        read = quoted(names[wanted - 2]) if wanted > 1 else "those"
        return (
            f"the header in row {odd[-1] + 1} is a name short, so the first cells were taken for "
            f"row names, and count as column 1; so channel.column={wanted} is {read}, not "
            f"{quoted(names[wanted - 1])}: give the column's name to be sure",
        )
    if is_quoted:
        return ()
    return (
        f"the header in row {odd[-1] + 1} has one name fewer than the rows have cells, so the "
        "first cells were taken for row names, as R writes them; check that it is not the last "
        "column that lacks a name",
    )


def _prepared(lines: Iterable[str], separator: str) -> Iterable[str]:
    return (" ".join(line.split()) + "\n" for line in lines) if separator == _SPACES else lines


def _split_each(lines: list[str], separator: str) -> list[Row]:
    """Line by line, so that a stray quote cannot hide the other lines."""
    return [
        next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        for line in _prepared(lines, separator)
    ]


def _batches(lines: Iterator[str], separator: str, width: int) -> Iterator[list[Row]]:
    reader = csv.reader(_prepared(lines, separator), delimiter=separator, skipinitialspace=True)
    while True:
        lines_before = reader.line_num
        unclosed = InputError(
            f"a quote that opens on or soon after line {lines_before + 1} is not closed, "
            "or a cell is far too long; correct that line"
        )
        try:
            batch = list(islice(reader, BATCH_ROWS))
        except csv.Error:
            raise unclosed from None
        if not batch:
            return
        if reader.line_num - lines_before > len(batch):
            continued = (cell.partition("\n")[2] for row in batch for cell in row)
            if any(rest and rest.count(separator) >= width - 1 for rest in continued):
                raise unclosed
        yield batch


def _find_separator(first_line: str, sample: list[str], parser: CellParser) -> str:
    # The comma comes late, since it is the decimal mark in files that use the others.
    for separator in ";|\t,":
        rows = [row for row in _split_each(sample, separator) if len(row) > 1]
        inside_csv = "," in first_line and separator not in first_line
        if inside_csv and all(line.count(",") == first_line.count(",") for line in sample):
            with_comma = (cell for row in rows for cell in row if "," in cell)
            if any(parser.number(cell) is None for cell in with_comma):
                continue  # as in `3,-70,1|6|11` under `time,rssi,channels`
        has_numbers = any(parser.number(cell) is not None for row in rows for cell in row if cell)
        if 2 * len(rows) >= len(sample) and has_numbers:
            aligned = len({len(line.split()) for line in sample}) == 1
            padded = separator == "\t" and aligned and len(set(map(len, rows))) > 1
            return _SPACES if padded else separator
    return _SPACES


def _commas_may_be_decimal(sample: list[str]) -> bool:
    words = (word for line in sample for word in line.split() if "," in word)
    return all(map(_COMMA_BETWEEN_DIGITS.fullmatch, words))


def _resolve_commas(
    head: list[str], sample: list[str], wanted: str | int | None, parser: CellParser
) -> tuple[str, tuple[str, ...]]:
    """Decide whether `-70,5` is one number or two."""
    lines = (line.lstrip("#% ").strip() for line in head[: len(head) // 2])
    titles = [line for line in lines if not any(map(parser.is_reading, re.split("[ ,\t]", line)))]
    header = next((title for title in reversed(titles) if title), "")
    one_word = all(len(line.split()) == 1 for line in sample)
    first_parts = [line.partition(",")[0] for line in head[-len(sample) :] if line.strip()]
    start = int(first_parts[0]) if len(first_parts) > 2 and first_parts[0].isdecimal() else 0
    if header and one_word and counts_up(first_parts, starts=(start,)):
        return ",", ()  # row numbers, and not the whole part of a reading
    if isinstance(wanted, str) and folded(wanted) == folded(header):
        return _SPACES, ()
    if "," in header or (one_word and str(wanted) == "2"):
        return ",", ()
    if one_word and not header:
        raise InputError(
            f"{quoted(sample[0].strip())} may be one number with a decimal comma or two columns; "
            "add a header line that names each column"
        )
    if isinstance(wanted, str):
        return _SPACES, ()
    return _SPACES, (f"commas, as in {quoted(sample[0].strip())}, were read as decimal commas",)
