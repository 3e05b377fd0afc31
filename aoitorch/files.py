"""Files that are written whole or not at all, CSV in which text stays text, and paths in hints."""

import csv
import io
import os
import re
import shlex
import sys
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from aoitorch.errors import InputError

# On Windows, a virus scanner or an indexer holds a new file for a moment.
_RETRY_SECONDS = (0.01, 0.03, 0.1, 0.3, 0.5, 1, 1)


def replace_file(source: Path, target: Path) -> None:
    """Rename `source` to `target`, waiting briefly while another program holds either."""
    for pause in _RETRY_SECONDS:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` in one step; on any failure its old content stays."""
    draft = path.with_name(f".{path.name}.partial")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        replace_file(draft, path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        remedy = "free some space"
        if isinstance(error, PermissionError):
            remedy = "close any program that has it open,"
        raise InputError(
            f"cannot write {path}: {error.strerror}; {remedy} or choose another folder"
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


def shell_word(text: str | Path) -> str:
    """`text` as one argument. Double quotes are the only ones that every shell knows."""
    text = str(text)
    if re.fullmatch(r"[\w@+=:./-]+", text):
        return text
    if sys.platform == "win32":  # there, only a backslash before the closing quote is special
        return '"' + re.sub(r"\\+$", r"\g<0>\g<0>", text) + '"'
    return shlex.quote(text) if re.search(r'["$`!\\]', text) else f'"{text}"'
