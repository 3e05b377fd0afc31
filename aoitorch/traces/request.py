"""What the user asks of a file, as each format's reader receives it."""

from dataclasses import dataclass

from aoitorch.traces.cells import CellParser
from aoitorch.traces.selection import Selection


@dataclass(frozen=True)
class Request:
    column: str | int | None
    parser: CellParser
    selection: Selection
