"""Digests of what a run reads beside its keys: traces, other runs, config files, users' code."""

import hashlib
import secrets
import sys
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path

from aoitorch.settings import Named

_FILE_KEYS = ("path", "run", "config")
_READ_IN_A_FOLDER = ("config.yaml", "run.json", "policy.pt", "result.json")


def digest(name: str) -> str:
    """Of a file's content, or of a run folder's; empty if there is none."""
    path, found = Path(name).expanduser(), hashlib.sha256()
    files = [path / one for one in _READ_IN_A_FOLDER] if path.is_dir() else [path]
    try:
        for file in filter(Path.is_file, files):
            with file.open("rb") as content:
                found.update(hashlib.file_digest(content, "sha256").digest())
    except OSError:
        return ""
    return found.hexdigest()


def input_digests(keys: object) -> dict[str, str]:
    """For each file that these nested keys name, and each that defines an option of theirs."""
    names = [text for key, text in _texts(keys) if key in _FILE_KEYS]
    names += [str(file) for member in _own_options(keys) for file in _source_files(member)]
    return {name: digest(name) for name in names}


def own_code_version(keys: object) -> list[str]:
    """Changes with the users' own options among `keys`. One without a file is always new."""
    return [
        "".join(digest(str(file)) for file in _source_files(member)) or _token(member)
        for member in _own_options(keys)
    ]


def _texts(value: object, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, Mapping):
        for own, part in value.items():
            yield from _texts(part, own)
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _texts(part, key)


def _own_options(keys: object) -> list[type[Named]]:
    texts = {text for _, text in _texts(keys)}
    return [member for (_, name), member in Named.own_members().items() if name in texts]


def _source_files(member: type[Named]) -> list[Path]:
    """Its module's file, or all of its package's."""
    top = sys.modules.get(member.__module__.partition(".")[0])
    if folders := getattr(top, "__path__", None):
        return sorted(file for folder in folders for file in Path(folder).rglob("*.py"))
    return [Path(file)] if (file := getattr(top, "__file__", None)) else []


@cache
def _token(member: type[Named]) -> str:
    return secrets.token_hex()
