"""Files that are written whole or not at all, and CSV in which text stays text."""

import csv
import io
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from aoitorch.errors import InputError


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` in one step; on any failure its old content stays."""
    draft = path.with_name(f".{path.name}.partial")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise InputError(
            f"cannot write {path}: {error.strerror}; free some space or choose another folder"
        ) from error


def write_csv(path: Path, rows: Iterable[Mapping[str, object]]) -> None:
    """One column for each key of any row. Text that a spreadsheet would run gets a leading '."""
    rows = list(rows)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)
    write_atomically(path, text.getvalue().encode(errors="replace"))


def _inert(cell: object) -> object:
    runs = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if runs else cell
