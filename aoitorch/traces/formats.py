"""Recognise a file by its content and pass it to that format's reader."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

from aoitorch.errors import InputError
from aoitorch.traces.cells import CellParser
from aoitorch.traces.columns import Column, quoted
from aoitorch.traces.encoding import find_encoding
from aoitorch.traces.nested import JSON_COMMENT, read_json, read_mat, read_npy
from aoitorch.traces.text import read_text
from aoitorch.traces.workbook import read_workbook

_READERS: dict[bytes, Callable[[Path, str | int | None, CellParser], Column]] = {
    b"\x93NUMPY": read_npy,
    b"MATLAB 5.0 MAT": read_mat,
    b"PK\x03\x04": read_workbook,
}
_REFUSED = {
    (b"MATLAB 7.3 MAT", b"# Created by Octave"): (
        "MATLAB v7.3 files and Octave's text files are not read; save it with save(..., '-v7')"
    ),
    (b"\x89HDF", b"PAR1"): "HDF5 and Parquet are not read; export the column as CSV or .npy",
    (b"\xd0\xcf\x11\xe0",): "this is an old .xls or an encrypted workbook; save it as plain .xlsx",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "the file is compressed; unpack it",
}
# A log line such as `[12:00:01] -70` starts with a bracket too.
_JSON_START = re.compile(
    r"""\s*(\{\s*["'}]|\[\s*([\[\]{"]|(-?[\d.eE+-]+|null|NaN|-?Infinity)\s*,))"""
)


def read_column(path: Path, wanted: str | int | None, parser: CellParser) -> Column:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            return _dispatch(path, wanted, parser)
    except InputError:
        raise
    except PermissionError:
        raise InputError("permission to read it is denied; check the file's rights") from None
    except Exception as error:  # the libraries raise almost anything on a damaged file
        raise InputError(
            f"the file is damaged or cut short ({type(error).__name__}: {quoted(error)}); "
            "copy or export it again"
        ) from error


def _dispatch(path: Path, wanted: str | int | None, parser: CellParser) -> Column:
    if not path.is_file():
        why = "this is a folder or a device" if path.exists() else "there is no such file"
        raise InputError(f"{why}; give the path of a trace file")
    with path.open("rb") as file:
        start = file.read(65_536)
    if not start:
        raise InputError("the file is empty; export the trace again")
    for signature, reader in _READERS.items():
        if start.startswith(signature):
            return reader(path, wanted, parser)
    for signatures, reason in _REFUSED.items():
        if start.startswith(signatures):
            raise InputError(reason)
    encoding = find_encoding(start, wanted)
    if encoding is None:
        if path.suffix.lower() == ".mat":  # version 4 has no signature
            return read_mat(path, wanted, parser)
        raise InputError("unknown binary content; save it as text, JSON, .npy, .mat or .xlsx")
    text = start.decode(encoding, "replace").replace("\r", "\n")
    is_json = _JSON_START.match(JSON_COMMENT.sub("", text))
    return (read_json if is_json else read_text)(path, encoding, wanted, parser)
