"""The look of every published figure, and how one is saved."""

import io
import textwrap
from collections.abc import Callable, Iterable
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from matplotlib import rc_context
from matplotlib.figure import Figure

from aoitorch.files import write_atomically
from aoitorch.reporting.palette import BLUE as BLUE
from aoitorch.reporting.palette import GREEN as GREEN
from aoitorch.reporting.palette import GREY as GREY
from aoitorch.reporting.palette import ORANGE as ORANGE
from aoitorch.reporting.palette import PURPLE as PURPLE
from aoitorch.reporting.palette import SKY as SKY
from aoitorch.reporting.palette import VERMILION as VERMILION
from aoitorch.reporting.palette import YELLOW as YELLOW
from aoitorch.reporting.terminal import printable

P = ParamSpec("P")
T = TypeVar("T")

PAGE_WIDTH = 7.2  # inches: both columns of a paper
AOI_MS_LABEL = "weighted AoI (ms)"
AOI_LABEL = "weighted sum AoI (slots)"
_DOTS_PER_INCH = 200
_FOOTNOTE_CHARACTERS_PER_INCH = 18.5

_RC: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "hatch.linewidth": 0.5,
    "text.parse_math": False,  # a user's $ is a dollar sign
    "text.usetex": False,
    "pdf.fonttype": 42,  # publishers reject Type 3 fonts
}


def styled(draw: Callable[P, T]) -> Callable[P, T]:
    """Run `draw` in the publication style, leaving the caller's matplotlib settings alone."""

    @wraps(draw)
    def within(*args: P.args, **kwargs: P.kwargs) -> T:
        with rc_context(_RC):
            return draw(*args, **kwargs)

    return within


def wrapped(text: str, characters: float) -> str:
    return textwrap.fill(printable(text), int(characters), break_on_hyphens=False)


def add_footnote(figure: Figure, notes: Iterable[str]) -> None:
    """Small print under the figure, a line or more for each note."""
    width = figure.get_figwidth() * _FOOTNOTE_CHARACTERS_PER_INCH
    if text := "\n".join(wrapped(note, width) for note in notes if note):
        figure.supxlabel(text, x=0.01, ha="left", fontsize=7, color="0.25")


@styled
def save_figure(figure: Figure, folder: Path, name: str) -> None:
    """Write `name`.png and `name`.pdf. They carry no date, so equal figures give equal files."""
    if engine := figure.get_layout_engine():  # once, where each savefig would do it anew
        figure.set_dpi(_DOTS_PER_INCH)
        engine.execute(figure)
        figure.set_layout_engine("none")
    for kind, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
        content = io.BytesIO()
        figure.savefig(content, format=kind, dpi=_DOTS_PER_INCH, metadata=metadata)
        write_atomically(folder / f"{name}.{kind}", content.getvalue())
