"""Result files: strict JSON, and CSV in which text stays text."""

import csv
import io
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from aoitorch.errors import InputError
from aoitorch.policies.store import FORMAT, check_format, write_atomically


def write_json(path: Path, record: Mapping[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, **record}, indent=2, allow_nan=False)
    write_atomically(path, f"{text}\n".encode())


def read_json(path: Path) -> dict[str, Any]:
    try:
        record: dict[str, Any] = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the run folder") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: restore it, or run again") from error
    check_format(record, path)
    return record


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
