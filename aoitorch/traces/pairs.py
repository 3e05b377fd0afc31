"""Logs of `key=value` or `key: value` pairs, turned into the rows of a table."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from aoitorch.errors import InputError
from aoitorch.traces.columns import folded, quoted
from aoitorch.traces.headers import Row
from aoitorch.traces.layout import COMMENT

_KEY = r"""(?<![\w.:/-])["']?([^\W\d][\w./-]*(?: ?[(\[]\w+[)\]])?)["']?"""
_VALUE = (
    r"""(?:"([^"]*)"|'([^']*)'"""
    r"|([-+−]?\d+,\d+(?=[\s;|&]|$)|\(?[^\s,;|&=(){}\[\]]*+\)?)(?!=))"  # a decimal comma, or a word
)
_PAIR = re.compile(rf"{_KEY}(?: *=|:(?![0-9A-Fa-f]{{2}}:|//)) *{_VALUE}|{_KEY}=(?=\s)")
_INFLUX_INTEGER = re.compile(r"(?<=\d)i$")

_Record = list[tuple[str, str]]


def _pairs(line: str) -> _Record:
    if COMMENT.match(line):
        return []
    found = _PAIR.findall(line)
    return [
        (key or bare, double or single or _INFLUX_INTEGER.sub("", _balanced(word)))
        for key, double, single, word, bare in found
    ]


def _balanced(word: str) -> str:
    return word if word.startswith("(") else word.removesuffix(")")


class PairLog:
    """The keys are those of the first lines; a key that a line repeats is several columns."""

    def __init__(self, head: list[str]) -> None:
        self._lines = [line for line in head if line.strip() and not COMMENT.match(line)]
        records = [record for line in self._lines if (record := _pairs(line[:10_000]))]
        self.is_likely = 2 * len(records) > len(self._lines)
        spellings = [
            (key, name)
            for record in records
            for key, (name, _) in zip(_numbered(record), record, strict=True)
        ]
        self._counts = Counter(key for key, _ in spellings)
        self._places = {key: place for place, key in enumerate(self._counts)}
        self._line_per_pair = 10 * sum(len(record) > 1 for record in records) < len(records)
        self.names = list(dict(spellings).values())

    def has_key(self, name: str) -> bool:
        return any(folded(key) == folded(name) and n > 1 for (key, _), n in self._counts.items())

    def has_header(self, name: str) -> bool:
        """Whether a line holds `name` as the title of a column, and not as a key."""
        title = re.compile(rf"""(?:^|[\s,;|"]){re.escape(name.strip())}(?:$|[\s,;|"])""", re.I)
        titled = sum(bool(title.search(line)) and not _pairs(line) for line in self._lines[:20])
        return titled > 0 and not self._lines[0].count("=")

    def rows(self, lines: Iterable[str]) -> Iterator[Row]:
        """One row for each line, so that messages count lines; empty for a line with no record."""
        records = map(_pairs, lines)
        for record in _gathered(records) if self._line_per_pair else records:
            row = [""] * len(self.names) if record else []
            for (name, repeat), (_, value) in zip(_numbered(record), record, strict=True):
                if (place := self._places.get((name, repeat))) is not None:
                    row[place] = value
                elif repeat and (name, 0) in self._places:
                    raise InputError(
                        f"a line repeats the key {quoted(name)}, unlike the first lines; "
                        "put each record on a line of its own"
                    )
            yield row


def _numbered(record: _Record) -> list[tuple[str, int]]:
    keys = [key.casefold() for key, _ in record]
    if len(set(keys)) == len(keys):
        return [(key, 0) for key in keys]
    return [(key, keys[:place].count(key)) for place, key in enumerate(keys)]


def _gathered(records: Iterable[_Record]) -> Iterator[_Record]:
    """Join lines of one pair each into a record, which ends when a key comes again."""
    joined: _Record = []
    lines = 0
    for record in records:
        if not dict(joined).keys().isdisjoint(key for key, _ in record):
            yield joined
            yield from ([] for _ in range(lines - 1))
            joined, lines = [], 0
        joined, lines = joined + record, lines + 1
    yield joined
