"""The tail of the age distribution on a log scale.

It is written as SVG by hand, as importing matplotlib would slow every `solve` by a third.
"""

import math
from collections.abc import Iterator, Mapping
from html import escape

import numpy as np
from numpy.typing import NDArray

from aoitorch.reporting.palette import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION

COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
_DASHES = ("none", "7 4", "2 3", "9 3 2 3", "4 2", "1 5")  # alike sources' curves coincide
_WIDTH, _HEIGHT = 720, 400
_LEFT, _RIGHT, _TOP, _BOTTOM = 80, 530, 40, 345  # of the axes
_MOST_DECADES = 6
_MOST_POINTS = 500  # about one for each pixel


def age_plot(title: str, curves: Mapping[str, NDArray[np.float64]]) -> str:
    """Each curve holds the share of slots in which the age exceeds 0, 1, 2, ..."""
    shown = [curve[curve >= 10.0**-_MOST_DECADES] for curve in curves.values()]
    decades = max(1, math.ceil(-math.log10(min(curve[-1] for curve in shown))))
    oldest = max(map(len, shown))
    step = _tick_step(oldest)
    span = step * math.ceil(oldest / step)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT}" '
        f'viewBox="0 0 {_WIDTH} {_HEIGHT}" font-family="sans-serif" font-size="13">',
        f'<rect width="{_WIDTH}" height="{_HEIGHT}" fill="white"/>',
        _text(_LEFT, _TOP - 16, title, "start"),
        *_axes(decades, span, step),
    ]
    for number, (label, curve) in enumerate(zip(curves, shown, strict=True)):
        # Ages are whole, so a curve is a staircase. Its last step leaves the plot.
        age = np.linspace(0, len(curve), min(len(curve) + 1, _MOST_POINTS)).round().astype(int)
        depth = np.append(-np.log10(curve[age[:-1]]) / decades, 1)
        xs, ys = _LEFT + age / span * (_RIGHT - _LEFT), _TOP + depth * (_BOTTOM - _TOP)
        stairs = "".join(f"H{x:.1f}V{y:.1f}" for x, y in zip(xs, ys, strict=True))
        pen = f'fill="none" stroke="{COLOURS[number]}" stroke-width="1.8" '
        pen += f'stroke-dasharray="{_DASHES[number]}"'
        row = _TOP + 10 + 20 * number
        parts += [
            f'<path d="M{_LEFT} {_TOP}{stairs}" {pen}/>',
            f'<path d="M{_RIGHT + 12} {row}h28" {pen}/>',
            _text(_RIGHT + 46, row + 4, label, "start"),
        ]
    return "\n".join([*parts, "</svg>", ""])


def _tick_step(oldest: int) -> int:
    """1, 2 or 5 times a power of ten, for at most eight ticks."""
    steps = (digit * 10**power for power in range(9) for digit in (1, 2, 5))
    return int(next(step for step in steps if 8 * step >= oldest))


def _axes(decades: int, span: int, step: int) -> Iterator[str]:
    for decade in range(decades + 1):
        y = _TOP + decade / decades * (_BOTTOM - _TOP)
        yield f'<path d="M{_LEFT} {y:.1f}H{_RIGHT}" stroke="#e5e5e5"/>'
        yield _text(_LEFT - 8, y + 4, f"10⁻{'⁰¹²³⁴⁵⁶⁷⁸⁹'[decade]}" if decade else "1", "end")
    for age in range(0, span + 1, step):
        x = _LEFT + age / span * (_RIGHT - _LEFT)
        yield f'<path d="M{x:.1f} {_TOP}V{_BOTTOM}" stroke="#e5e5e5"/>'
        yield _text(x, _BOTTOM + 18, str(age))
    yield f'<path d="M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}" fill="none" stroke="black"/>'
    yield _text((_LEFT + _RIGHT) / 2, _BOTTOM + 42, "age a (slots)")
    label = _text(-(_TOP + _BOTTOM) / 2, 24, "share of slots with Δ > a")
    yield f'<g transform="rotate(-90)">{label}</g>'


def _text(x: float, y: float, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(words)}</text>'
