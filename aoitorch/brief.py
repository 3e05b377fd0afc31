"""Short descriptions of large objects, as text and as HTML, for consoles and notebooks."""

import dataclasses
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

_MOST_VALUES, _MOST_CHARACTERS = 6, 72  # of one field
_MOST_ROWS, _MOST_WARNINGS = 40, 8


class Sheet(NamedTuple):
    """A table under a title, with remarks and warnings below it. All of it is plain text."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    remarks: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(one)}</{tag}>" for one in cells) + "</tr>"

        def others(items: Sequence[object], shown: int, what: str) -> list[str]:
            return [f"And {len(items) - shown} more {what}."] * (len(items) > shown)

        lines = [*others(self.rows, _MOST_ROWS, "rows"), *self.remarks]
        lines += [f"⚠ {warning}" for warning in self.warnings[:_MOST_WARNINGS]]
        lines += others(self.warnings, _MOST_WARNINGS, "warnings")
        return (
            # These classes keep MathJax from reading a user's $ as the start of a formula.
            f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(self.title)}</b>'
            f"<table><thead>{row('th', self.header)}</thead><tbody>"
            + "".join(row("td", cells) for cells in self.rows[:_MOST_ROWS])
            + "</tbody></table>"
            + "".join(f"<p>{escape(line)}</p>" for line in lines)
            + "</div>"
        )


class Brief:
    """Gives a class and its subclasses a one-line `repr` and an HTML table of their fields."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # `dataclass` writes its own repr, with every tensor in full, unless the class has one.
        super().__init_subclass__(**kwargs)
        if "__repr__" not in vars(cls):
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def _facts(self) -> Mapping[str, object]:
        """What is shown: by default, the public fields that are set."""
        names = [*vars(self)]
        if dataclasses.is_dataclass(self):
            names = [one.name for one in dataclasses.fields(self) if one.repr]
        found = {name: getattr(self, name) for name in names if not name.startswith("_")}
        return {name: value for name, value in found.items() if value is not None}

    def _sheet(self) -> Sheet:
        rows = [(name, short(value)) for name, value in self._facts().items()]
        return Sheet(type(self).__name__, ("field", "value"), rows)

    def __repr__(self) -> str:
        facts = ", ".join(f"{name}={short(value)}" for name, value in self._facts().items())
        return f"{type(self).__name__}({facts})"

    def _repr_html_(self) -> str:
        return self._sheet().html()


def short(value: Any) -> str:
    """A value in a few words: a short list in full, and anything larger by its shape or type."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if hasattr(value, "shape") and hasattr(value, "tolist"):  # a tensor or an array
        if len(value.shape) > 1:
            return f"<{'×'.join(map(str, value.shape))} values>"
        return short(value.tolist())
    if type(value) in (list, tuple):
        text = f"[{', '.join(map(short, value[:_MOST_VALUES]))}]"
        fits = len(value) <= _MOST_VALUES and len(text) <= _MOST_CHARACTERS
        return text if fits else f"<{len(value)} values>"
    if len(text := repr(value)) <= _MOST_CHARACTERS:
        return text
    return f"{text[:_MOST_CHARACTERS]}…" if isinstance(value, str) else f"<{type(value).__name__}>"
