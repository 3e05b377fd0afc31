"""Turn the text of a cell into a number, no reading (NaN), or an error."""

import math
import re
from collections.abc import Sequence

from aoitorch.errors import InputError
from aoitorch.traces.columns import folded, quoted

NO_READING = ("", "-", "--", "NaN", "NA", "N/A", "#N/A", "<NA>", "null", "None")
_DASHES = str.maketrans("−–—‐", "----")
_NUMBER = re.compile(r"([+-]?(?:(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:e[+-]?\d+)?|inf|nan)) ?(?:dbm?)?")
_THOUSANDS = re.compile(r"\s*\+?[1-9]\d{0,2},\d{3}\s*")


class CellParser:
    """Reads one column, and remembers enough to tell a decimal comma from a thousands comma."""

    def __init__(self, missing: Sequence[float | str]) -> None:
        words = [*NO_READING, *(value for value in missing if isinstance(value, str))]
        self._missing: set[str] = set()
        numbers = [self.number(str(value)) for value in missing]
        self.missing_numbers = [number for number in numbers if number is not None]
        self._missing = {*words, *(folded(word).translate(_DASHES) for word in words)}
        self._comma_is_decimal = False
        self._doubtful_count = 0
        self._doubtful_cell = ""

    def number(self, cell: str) -> float | None:
        """The cell's value, NaN for no reading, or None for any other text."""
        text = folded(cell).partition(" #")[0].strip("'\" \t\0")
        if not text.isascii():
            text = text.translate(_DASHES)
        if text in self._missing:
            return math.nan
        match = _NUMBER.fullmatch(text)
        return float(match[1].replace(",", ".")) if match else None

    def is_reading(self, cell: str) -> bool:
        value = self.number(cell)
        return value is not None and not math.isnan(value)

    def is_numeric(self, cells: Sequence[str]) -> bool:
        """Lenient, so that a signal with bad cells is reported and not passed over."""
        readings = sum(map(self.is_reading, cells))
        return 4 * readings > sum(self.number(cell) is None for cell in cells)

    def read_plain(self, cells: Sequence[str]) -> list[float] | None:
        """The fast path; None when some cell needs `read`."""
        joined = "".join(cells)
        if "_" in joined:  # float() would read 1_2 as 12
            return None
        missing, nan = self._missing, math.nan
        try:
            values = [nan if cell in missing else float(cell.replace(",", ".")) for cell in cells]
        except ValueError:
            return None
        if "," in joined and not self._comma_is_decimal:
            for cell in cells:
                self._note_comma(cell)
        return values

    def read(self, cell: str, row_number: int) -> float:
        value = self.number(cell)
        if value is None:
            raise InputError(
                f"row {row_number} has {quoted(cell)}, which is not a plain number; correct it, "
                "check channel.column, or list it in channel.missing if it means no reading"
            )
        self._note_comma(cell)
        return value

    def check_commas(self, readings: int) -> None:
        # If every reading has the comma, the two meanings differ only by a factor.
        if not self._comma_is_decimal and 0 < self._doubtful_count < readings:
            raise InputError(
                f"the comma in {quoted(self._doubtful_cell)} may mark decimals or thousands; "
                "save the numbers with a decimal point and no thousands separator"
            )

    def _note_comma(self, cell: str) -> None:
        if _THOUSANDS.fullmatch(cell):
            self._doubtful_count += 1
            self._doubtful_cell = cell
        elif "," in cell and cell not in self._missing:
            self._comma_is_decimal = True
