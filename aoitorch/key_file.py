"""A YAML file of keys, read as it was typed.

PyYAML gives only the structure. Its own values follow YAML 1.1, where 060 is 48, 1:3 is 63 and `no`
is false, and it lets the last of two equal keys win.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from aoitorch.encoding import find_encoding
from aoitorch.errors import InputError
from aoitorch.key_text import KeyPath, plain_value

_LARGEST_BYTES = 10**7
_MOST_VALUES = 10**6  # a few lines of aliases can stand for billions
_DEEPEST_KEY = 3  # as channel.where.rx.id, whose last part is a name with a dot
_TAG = "tag:yaml.org,2002:"
_UNTAGGED = f"{_TAG}untagged"
_PLAIN_TAGS = {_TAG + kind for kind in ("untagged", "str", "int", "float", "bool", "null")}
_EXAMPLE = "such as system.rate: 1.5"


class _Loader(yaml.BaseLoader):  # type: ignore[misc]
    DEFAULT_SCALAR_TAG = DEFAULT_SEQUENCE_TAG = DEFAULT_MAPPING_TAG = _UNTAGGED


class _Entry(NamedTuple):
    value: Any
    line: int
    blank: bool  # nothing follows the colon


def read_key_file(path: Path, title: str) -> dict[str, Any]:
    """The file's keys, nested. Errors begin with `title`; an OSError is left to the caller."""
    try:
        root = _document(_decoded(path))
        if not isinstance(root, yaml.MappingNode):
            raise InputError(f"must hold `key: value` lines, {_EXAMPLE}")
        entries = _Reader().entries(root, ())
        if entries and all(one.blank for one in entries.values()):
            raise InputError(f"is empty but for headings: give it keys, {_EXAMPLE}")
        return _nested(entries)
    except InputError as error:
        raise InputError(f"{title} {error}") from None
    except (yaml.YAMLError, RecursionError) as error:
        cause = " ".join(str(getattr(error, "problem", error)).split())[:160]
        if mark := getattr(error, "problem_mark", None):
            cause += f", at line {mark.line + 1}, column {mark.column + 1}"
        cause += "; put a text with backslashes in single quotes" * ("escape" in cause)
        raise InputError(f"{title} is not a YAML file of `key: value` lines: {cause}") from None


def _decoded(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(_LARGEST_BYTES + 1)
    if len(content) > _LARGEST_BYTES:
        raise InputError("is not a YAML file of keys: it is too large")
    if (encoding := find_encoding(content + b"\n", None)) is None:
        raise InputError("is not a YAML file of keys: save it as plain text")
    text = re.sub(r"\r\n?", "\n", content.decode(encoding, "replace").replace("\ufeff", ""))
    tabbed, spaced = (re.search(rf"(?m)^[ \t]*{one}[ \t]*[^\s#]", text) for one in "\t ")
    if tabbed and spaced:  # how they line up depends on the editor
        line = text.count("\n", 0, tabbed.start()) + 1
        raise InputError(f"is indented with both spaces and tabs (line {line}): use spaces")
    return text.replace("\t", "  ")


@lru_cache(maxsize=1)  # a command reads its file several times, which takes seconds for long lists
def _document(text: str) -> Any:
    found = [one for one in yaml.compose_all(text, _Loader) if not _is_blank(one)]
    if not found:
        raise InputError(f"is empty, or has only comments: give it keys, {_EXAMPLE}")
    if len(found) > 1:
        raise InputError(
            f"holds a second YAML document from line {_line(found[1])}: remove the --- above it, "
            "or give each its own file"
        )
    return found[0]


def _line(node: Any) -> int:
    return int(node.start_mark.line) + 1


def _is_blank(node: Any) -> bool:
    return isinstance(node, yaml.ScalarNode) and not node.style and not node.value


class _Reader:
    def __init__(self) -> None:
        self._count = 0

    def entries(self, node: Any, above: KeyPath) -> dict[KeyPath, _Entry]:
        """Each value in a mapping, by its keys below `above`. Two for one key are refused."""
        found: dict[KeyPath, _Entry] = {}
        inherited: dict[KeyPath, _Entry] = {}
        for key, child, line in self._pairs(node):
            if key == "<<":  # YAML's merge key, whose entries are meant to be overridden
                for part in child.value if isinstance(child, yaml.SequenceNode) else [child]:
                    inherited = self.entries(part, above) | inherited
                continue
            keys = tuple(key.split(".", max(0, _DEEPEST_KEY - 1 - len(above))))
            if isinstance(child, yaml.MappingNode) and child.value:
                own = self.entries(child, above + keys)
            else:
                own = {(): _Entry(self._value(child, above + keys), line, _is_blank(child))}
            for inner, entry in own.items():
                earlier = found.setdefault(keys + inner, entry)
                if earlier.blank:
                    found[keys + inner] = entry
                elif not entry.blank and earlier.value != entry.value:
                    raise _set_twice(above + keys + inner, earlier, entry)
        return inherited | found

    def _pairs(self, node: Any) -> Iterator[tuple[str, Any, int]]:
        self._admit(node)
        if not isinstance(node, yaml.MappingNode):
            raise InputError(f"must hold `key: value` lines, unlike line {_line(node)}")
        for key, child in node.value:
            line = _line(key)
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"must hold `key: value` lines, unlike line {line}")
            if node.flow_style and _is_blank(child) and not key.style and ":" in key.value:
                with suppress(yaml.YAMLError, ValueError):  # {node:A}, as on the command line
                    ((key, child),) = yaml.compose(key.value.replace(":", ": ", 1), _Loader).value
            yield key.value, child, line

    def _value(self, node: Any, keys: KeyPath) -> Any:
        self._admit(node)
        if isinstance(node, yaml.MappingNode):
            return _nested(self.entries(node, keys))
        if isinstance(node, yaml.SequenceNode):
            values = [self._value(one, keys) for one in node.value]
            _check_commas(node)
            return values
        is_text = node.tag == f"{_TAG}str" or (node.style and node.tag == _UNTAGGED)
        return node.value if is_text else plain_value(node.value, keys)

    def _admit(self, node: Any) -> None:
        self._count += 1
        if self._count > _MOST_VALUES:
            raise InputError("is not a YAML file of keys: it is too large")
        if node.tag not in (*_PLAIN_TAGS, f"{_TAG}seq", f"{_TAG}map"):
            raise InputError(
                f"is not a YAML file of plain values: line {_line(node)} has a tag; remove it, or "
                "put a text that begins with ! in quotes"
            )


def _check_commas(node: Any) -> None:
    """In [0,5, 1,5] and [450, 1,200], the commas without a space are probably part of a number."""
    if not node.flow_style or not all(isinstance(one.value, str) for one in node.value):
        return
    pairs = list(pairwise(node.value))
    tight = [after.start_mark.index - before.end_mark.index == 1 for before, after in pairs]
    if all(tight) or any(map(all, pairwise(tight))):
        return
    for (before, after), is_tight in zip(pairs, tight, strict=True):
        number = f"{before.value},{after.value}"
        if is_tight and re.fullmatch(r"[-+]?\d+,\d+", number):
            raise InputError(
                f"has {number} in line {_line(before)}, which may be one number or two: write one "
                "with a decimal point and no thousands separator, or two with a space between"
            )


def _nested(entries: dict[KeyPath, _Entry]) -> dict[str, Any]:
    below = {keys[:depth]: one for keys, one in entries.items() for depth in range(1, len(keys))}
    tree: dict[str, Any] = {}
    for keys, entry in entries.items():
        if keys in below:
            if len(keys) == 1 and isinstance(entry.value, str):  # scheme: oma, and scheme.shares
                keys = (*keys, "name")
                if entries.get(keys, entry).value != entry.value:
                    raise _set_twice(keys[:1], entry, entries[keys])
            elif entry.value in (None, {}):  # a heading with nothing under it
                continue
            else:
                raise _set_twice(keys, entry, below[keys])
        group = tree
        for key in keys[:-1]:
            group = group.setdefault(key, {})
        group[keys[-1]] = entry.value
    return tree


def _set_twice(keys: KeyPath, *entries: _Entry) -> InputError:
    places = [
        f"to {'null' if one.value is None else str(one.value)[:40]} in line {one.line}"
        for one in sorted(entries, key=lambda one: one.line)
    ]
    return InputError(f"sets {'.'.join(keys)} twice, {' and '.join(places)}: keep one")
