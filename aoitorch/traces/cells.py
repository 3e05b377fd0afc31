"""Turn the text of a cell into a number, no reading (NaN), or an error."""

import math
import re
from collections.abc import Iterable, Sequence

from aoitorch.errors import InputError
from aoitorch.traces.columns import folded, quoted

NO_READING = ("", "-", "--", "NaN", "NA", "N/A", "#N/A", "<NA>", "null", "None")
_DASHES = str.maketrans("−–—‐", "----")
_NUMBER = re.compile(r"([+-]?(?:(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:e[+-]?\d+)?|inf|nan)) ?(?:dbm?)?")
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
# As NumPy, Python, MATLAB and R write them. A lone `3i` is more likely a name.
_COMPLEX = re.compile(rf"\(?(?:([+-]?{_REAL}) ?(?:\+ ?-?|-) ?({_REAL})[ij]|[+-]?({_REAL})j)\)?")
_HINTS = {
    r"\(-?[\d.]+\)": "parentheses may mean a negative number or nothing: write -66.0 or 66.0",
    r"[\d.]+-": "put the minus sign in front",
    r"\([-+\d.e]+(, ?[-+\d.e]+\))?": "write a complex number as 1+2j, without a comma",
    r"[+-]?\d+([,. '’]\d{3})+([.,]\d+)?": "remove the thousands separators",
    r"0x[\da-f]+": "write hexadecimal numbers in decimal",
    r"[<>≤≥~]=? ?-?[\d.]+.*": "a limit or an estimate is not a reading",
    r"[+-]?[\d.,]+ ?[^\W\d]+|.*\d ?%": "only dB or dBm may follow a number, so remove the unit",
}
_THOUSANDS = re.compile(r"\s*\+?[1-9]\d{0,2},\d{3}\s*")


def _text(cell: str) -> str:
    text = folded(cell).partition(" #")[0].strip("'\" \t\0")
    return text if text.isascii() else text.translate(_DASHES)


def not_a_number(cell: str) -> str:
    """The cell, and why it is not read."""
    hints = (hint for pattern, hint in _HINTS.items() if re.fullmatch(pattern, folded(cell)))
    hint = next(hints, None)
    return f"{quoted(cell)}, which is not a plain number" + (f" ({hint})" if hint else "")


def likeliest_number(cells: Iterable[str]) -> str | None:
    """Among cells that are not numbers, the one that comes closest to being one."""
    with_digits = [cell for cell in cells if re.search(r"\d", cell)]
    parts = [part for cell in with_digits for part in re.split(r"[,;|\t]", cell)]
    hinted = (c for hint in _HINTS for c in with_digits + parts if re.fullmatch(hint, folded(c)))
    return next(hinted, with_digits[-1] if with_digits else None)


def is_odd_number(cell: str) -> bool:
    """Whether the cell is a number with its sign written as in accounts."""
    return bool(re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell.strip()))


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
        self.read_complex = False

    def number(self, cell: str) -> float | None:
        """The cell's value or complex magnitude, NaN for no reading, or None for other text."""
        text = _text(cell)
        if text in self._missing:
            return math.nan
        if match := _NUMBER.fullmatch(text):
            return float(match[1].replace(",", "."))
        if match := _COMPLEX.fullmatch(text):
            return math.hypot(float(match[1] or 0), float(match[2] or match[3]))
        return None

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
                f"row {row_number} has {not_a_number(cell)}; correct it, "
                "check channel.column, or list it in channel.missing if it means no reading"
            )
        self._note_comma(cell)
        self.read_complex = self.read_complex or bool(_COMPLEX.fullmatch(_text(cell)))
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
