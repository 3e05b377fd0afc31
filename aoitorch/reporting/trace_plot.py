"""Measured traces against Rayleigh fading, and in time order."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from aoitorch.model.channels.rayleigh import RayleighFading
from aoitorch.model.tensors import exact
from aoitorch.reporting import style
from aoitorch.traces import Trace

_COLOURS = (style.BLUE, style.VERMILION, style.GREEN, style.PURPLE, style.ORANGE, style.SKY)
_MOST_POINTS = 2000
_FLOOR_DB = -60  # where a gain of 0 is drawn
_LONGEST_NAME = 40


@style.styled
def trace_figure(traces: Sequence[Trace]) -> Figure:
    figure = Figure(figsize=(style.PAGE_WIDTH, 3.8), layout="constrained")
    shares, history = figure.subplots(1, 2)
    shown, handles = traces[: len(_COLOURS)], []
    for trace, colour in zip(shown, _COLOURS, strict=False):
        count = len(trace.gains)
        ranks = np.concatenate([np.geomspace(1, count, 500), np.linspace(1, count, _MOST_POINTS)])
        ranks = np.unique(ranks.round().astype(int))
        levels = _decibels(np.sort(trace.gains)[ranks - 1])
        handles += shares.step(levels, ranks / count, where="post", color=colour)
        rows = np.arange(0, len(trace.used), -(-len(trace.used) // _MOST_POINTS))
        history.plot(rows + 1, _decibels(trace.by_row()[rows]), ".", color=colour, markersize=1.5)

    left, right = shares.get_xlim()
    grid = np.linspace(min(left, -25), max(right, 8), 200)
    rayleigh = 1 - RayleighFading().survival(exact(10 ** (grid / 10)))
    handles += shares.plot(grid, rayleigh.numpy(), "--", color=style.GREY)
    shares.set(yscale="log", ylim=(0.7 / max(len(trace.gains) for trace in shown), 1.3))
    shares.yaxis.set_major_formatter("{x:g}")
    shares.yaxis.set_minor_formatter("")
    shares.set(xlabel="gain over its mean (dB)", ylabel="share of readings at or below")
    history.set(xlabel="row of the file", ylabel="gain over its mean (dB)")
    shares.grid(True)
    names = [
        style.wrapped(f"{one.label[:_LONGEST_NAME]} ({Path(one.file).name[:_LONGEST_NAME]})", 45)
        for one in shown
    ]
    figure.legend(handles, [*names, "Rayleigh"], loc="outside upper center", ncols=2)
    if len(traces) > len(shown):
        style.add_footnote(figure, [f"The first {len(shown)} of {len(traces)} traces."])
    return figure


def _decibels(gains: NDArray[np.float64]) -> NDArray[np.float64]:
    return 10 * np.log10(np.where(gains == 0, 10 ** (_FLOOR_DB / 10), gains))
