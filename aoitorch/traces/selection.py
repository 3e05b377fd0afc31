"""`channel.where`: the rows of a file that belong to one link."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

from aoitorch.errors import InputError
from aoitorch.traces.columns import find_column, folded, listing, quoted

_MOST_LISTED = 30
_MOST_REMEMBERED = 100_000  # distinct cells; a column of time stamps would fill the memory

Value = str | int | float | bool


@dataclass(frozen=True)
class RowFilter:
    """A row is kept if each named column holds one of its values. Empty, it keeps every row."""

    conditions: tuple[tuple[str, tuple[Value, ...]], ...] = ()

    @classmethod
    def parse(cls, given: object) -> "RowFilter":
        if isinstance(given, RowFilter):
            return given
        if given is None:
            return cls()
        if not isinstance(given, Mapping):
            raise InputError(
                f"channel.where={str(given)[:80]} is not allowed: use columns and their values, "
                "such as {node:A}, and quote it in a shell: 'channel.where={node:A,gateway:2}'"
            )
        return cls(tuple((str(key), _values(key, given[key])) for key in sorted(given, key=str)))

    def as_mapping(self) -> dict[str, Any] | None:
        return {key: own[0] if len(own) == 1 else list(own) for key, own in self.conditions} or None

    def __str__(self) -> str:
        parts = (f"{key} is {' or '.join(map(str, own))}" for key, own in self.conditions)
        return " and ".join(parts)


def _values(key: object, given: Any) -> tuple[Value, ...]:
    plain = given.tolist() if hasattr(given, "tolist") else given  # NumPy's numbers and arrays
    values = tuple(plain) if isinstance(plain, list | tuple) else (plain,)
    if not values or not all(isinstance(value, Value) for value in values):
        raise InputError(
            f"channel.where gives {quoted(key)} the value {quoted(given)}: use a word, a number, "
            "a list of them, or '' for an empty cell"
        )
    return values


def _spelling(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip("'\" \t\0").replace("−", "-")


def _meaning(cell: str) -> Decimal | str:
    """What is left when case and the spelling of a number are ignored; long ids stay exact."""
    text = folded(_spelling(cell))
    try:
        number = Decimal(text.replace(",", "."))
    except InvalidOperation:
        return text
    return number if number.is_finite() and "_" not in text else text


class _Condition:
    def __init__(self, key: str, values: Sequence[Value]) -> None:
        self.key, self.texts = key, [str(value).strip() for value in values]
        self._meanings = set(map(_meaning, self.texts))
        self.seen: dict[str, bool] = {}
        self.excluded: set[str] = set()

    def holds(self, cell: str) -> bool:
        if (found := self.seen.get(cell)) is None:
            found = _meaning(cell) in self._meanings
            if found or len(self.seen) < _MOST_REMEMBERED:
                self.seen[cell] = found
        return found and cell not in self.excluded

    def exclude_lookalikes(self) -> None:
        """Nodes `a` and `A`, or `1.1` and `1.10`, may differ: the one spelled as given wins."""
        matches = [cell for cell, found in self.seen.items() if found]
        exact = {cell for cell in matches if _spelling(cell) in map(_spelling, self.texts)}
        spelled = set(map(_meaning, exact))
        self.excluded = {cell for cell in matches if _meaning(cell) in spelled} - exact


class Selection:
    """A RowFilter at work on one file. It remembers the cells that it met, to explain a miss."""

    def __init__(self, where: RowFilter) -> None:
        self.where = where
        self._conditions = [_Condition(key, values) for key, values in where.conditions]
        self.keys = [key for key, _ in where.conditions]
        self.left_out = 0

    def columns(self, names: Sequence[str], nested: bool = False) -> list[int]:
        """The index of each column that `keeps` needs."""
        choices = f"the columns are {listing(names, range(len(names)))}"
        return [
            find_column(names, key, "channel.where's column", choices, nested) for key in self.keys
        ]

    def keeps(self, cells: Sequence[str]) -> bool:
        """Test one row, given its cells in `columns`, and count it if it is left out."""
        verdicts = [one.holds(cell) for one, cell in zip(self._conditions, cells, strict=True)]
        self.left_out += not all(verdicts)
        return all(verdicts)

    def among(self, rows: list[list[str]], columns: Sequence[int]) -> list[list[str]]:
        """The rows that pass, without counting; each distinct cell is tested once."""
        failing = [
            {cell for cell in {row[index] for row in rows} if not one.holds(cell)}
            for one, index in zip(self._conditions, columns, strict=True)
        ]
        for index, cells in zip(columns, failing, strict=True):
            rows = [row for row in rows if row[index] not in cells]
        return rows

    def check(self, kept: int) -> None:
        """Every listed value must occur, so that a mistyped one cannot go unnoticed."""
        for one in self._conditions:
            present = set(map(_meaning, one.seen))
            if absent := [text for text in one.texts if _meaning(text) not in present]:
                cells = sorted({cell.strip() for cell in one.seen}, key=lambda c: (len(c), c))
                more = ", ..." * (len(cells) > _MOST_LISTED)
                raise InputError(
                    f"channel.where matches no row with {quoted(absent[0])} in {quoted(one.key)}; "
                    f"the values present are {', '.join(map(quoted, cells[:_MOST_LISTED]))}{more}"
                )
        if self.left_out and not kept:
            present_values = "; ".join(
                f"{quoted(one.key)} has {', '.join(map(quoted, list(one.seen)[:_MOST_LISTED]))}"
                for one in self._conditions
            )
            raise InputError(
                f"channel.where matches no row: each value occurs, but none where "
                f"{quoted(self.where, 200)}; {present_values}"
            )

    def narrow(self) -> list[str]:
        """Stop matching look-alike cells. If it returns warnings, the file must be read again."""
        for one in self._conditions:
            one.exclude_lookalikes()
        warnings = [
            f"channel.where left out the rows whose {quoted(one.key)} is spelled "
            f"{quoted(min(one.excluded))}; if they are the same link, list both spellings"
            for one in self._conditions
            if one.excluded
        ]
        if warnings:
            self.left_out = 0
        return warnings
