"""JSON, NumPy and MATLAB files: find the series in a tree of fields and arrays."""

import json
import pickle
import re
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoitorch.errors import InputError
from aoitorch.traces import mat_process
from aoitorch.traces.cells import CellParser
from aoitorch.traces.columns import (
    MAX_ROWS,
    MIN_READINGS,
    TOO_FEW,
    Column,
    check_file_size,
    check_shape,
    choose_column,
    column_name,
    quoted,
)

JSON_COMMENT = re.compile(r"^[ \t]*(?://|#|```).*", re.MULTILINE)
_NOT_SPACE = re.compile(r"\S")


class _Field:
    """One field of a list of records; sparse, since records need not share their fields."""

    def __init__(self, length: int) -> None:
        self.length = length
        self.rows: list[int] = []
        self.cells: list[str] = []


_Series = NDArray[Any] | _Field


def read_json(path: Path, encoding: str, wanted: str | int | None, parser: CellParser) -> Column:
    check_file_size(path, "JSON")
    text = JSON_COMMENT.sub("", path.read_text(encoding, errors="replace"))
    decoder = json.JSONDecoder(strict=False)
    documents, position = [], 0
    try:
        while start := _NOT_SPACE.search(text, position):  # JSON Lines has many documents
            document, position = decoder.raw_decode(text, start.start())
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, character {error.colno} is not valid JSON ({error.msg}); "
            "correct it, and look for a trailing comma or a cut-off end"
        ) from None
    return _read_tree(documents[0] if len(documents) == 1 else documents, wanted, parser)


def read_npy(path: Path, wanted: str | int | None, parser: CellParser) -> Column:
    check_file_size(path, ".npy")
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError:
        raise InputError(
            "the array is damaged, or holds pickled Python objects, which are never loaded; "
            "save it again with numpy.save(path, numpy.asarray(values, dtype=float))"
        ) from None
    return _read_tree(array, wanted, parser)


def read_mat(path: Path, wanted: str | int | None, parser: CellParser) -> Column:
    check_file_size(path, ".mat")
    command = [sys.executable, "-P", mat_process.__file__, str(path), str(MAX_ROWS)]
    child = subprocess.run(command, capture_output=True, check=False)
    if child.returncode:
        last_line = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(
            f"the file is damaged or cut short ({quoted(last_line or 'the parser crashed')}); "
            "save it again with save(..., '-v7')"
        )
    largest, variables = pickle.loads(child.stdout)  # written by our own process, not by the user
    check_shape(largest)
    tree = {name: value for name, value in variables.items() if not name.startswith("__")}
    return _read_tree(tree, wanted, parser)


def _read_tree(tree: Any, wanted: str | int | None, parser: CellParser) -> Column:
    notes: dict[str, str] = {}
    found = list(_series(tree, "", notes))
    numeric = [i for i, (_, series) in enumerate(found) if _is_numeric(series, parser)]
    if not numeric:
        raise InputError("; ".join([TOO_FEW, *notes.values()]))
    names = ["" if name.isdecimal() else name for name, _ in found]
    try:
        index = choose_column(names, numeric, wanted, nested=True)
    except InputError as error:
        raise InputError("; ".join([str(error), *notes.values()])) from None
    return Column(
        column_name(names, index), _values(found[index][1], parser), tuple(notes.values())
    )


def _joined(path: str, key: object) -> str:
    return f"{path}.{key}" if path else str(key)


def _series(node: Any, path: str, notes: dict[str, str]) -> Iterator[tuple[str, _Series]]:
    """Every sequence long enough to be a trace, with its dotted path."""
    if isinstance(node, dict) and len(node) >= MIN_READINGS and all(map(str.isdecimal, node)):
        node = [node[key] for key in sorted(node, key=int)]  # as DataFrame.to_json writes columns
    if isinstance(node, np.ndarray):
        yield from _array_series(node.squeeze(), path, notes)
    elif isinstance(node, list) and len(node) >= MIN_READINGS:
        fields: dict[str, _Field] = defaultdict(lambda: _Field(len(node)))
        for row, record in enumerate(node):
            for name, value in _leaves(record, path):
                fields[name].rows.append(row)
                fields[name].cells.append(str(value))
            check_shape(len(node), len(fields))
        yield from fields.items()
    else:
        for key, child in _children(node):
            yield from _series(child, _joined(path, key), notes)


def _array_series(
    array: NDArray[Any], path: str, notes: dict[str, str]
) -> Iterator[tuple[str, _Series]]:
    where = quoted(path) if path else "the array"
    if type(array).__name__ == "MatlabOpaque":
        notes["object"] = "MATLAB tables and objects were left out: save them as plain arrays"
    elif array.dtype.names:
        for name in array.dtype.names:
            yield from _series(array[name], _joined(path, name), notes)
    elif array.dtype == object:
        yield from _series(array.tolist(), path, notes)
    elif array.ndim > 2:
        notes["axes"] = f"{where} of shape {array.shape} was left out: save a vector or a matrix"
    elif array.ndim == 1 and len(array) >= MIN_READINGS:
        check_shape(len(array))
        yield path, array
    elif array.ndim == 2 and max(array.shape) >= MIN_READINGS:
        if array.shape[0] < array.shape[1]:
            notes["wide"] = f"{where} has shape {array.shape}, so its rows were read as the columns"
            array = array.T
        check_shape(*array.shape)
        yield from ((_joined(path, i + 1), column) for i, column in enumerate(array.T))


def _children(node: Any) -> Iterator[tuple[object, Any]]:
    if isinstance(node, dict):
        yield from node.items()
    elif isinstance(node, list | np.ndarray):
        yield from enumerate(node, 1)


def _leaves(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(node, dict | list | np.ndarray):
        for key, child in _children(node):
            yield from _leaves(child, _joined(path, key))
    elif node is not None:
        yield path, node


def _is_numeric(series: _Series, parser: CellParser) -> bool:
    if isinstance(series, _Field):
        return parser.is_numeric(series.cells[:: len(series.cells) // 200 + 1])
    if series.dtype.kind in "US":
        return parser.is_numeric(series[:200].astype(str).tolist())
    return series.dtype.kind in "iufc"


def _values(series: _Series, parser: CellParser) -> NDArray[Any]:
    if isinstance(series, _Field):
        length, rows, cells = series.length, series.rows, series.cells
    elif series.dtype.kind in "iufc":
        values = np.array(series, dtype=complex if series.dtype.kind == "c" else float)
        if series.dtype.kind == "f":  # -99.9 in single precision is not the -99.9 that was typed
            values[np.isin(series, np.array(parser.missing_numbers, series.dtype))] = np.nan
        return values
    else:
        length, rows, cells = len(series), list(range(len(series))), series.astype(str).tolist()
    values = np.full(length, np.nan)
    values[rows] = parser.read_plain(cells) or [
        parser.read(cell, row + 1) for row, cell in zip(rows, cells, strict=True)
    ]
    parser.check_commas(int(np.count_nonzero(~np.isnan(values))))
    return values
