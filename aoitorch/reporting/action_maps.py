"""Pictures of a policy: the probability of each level in each state."""

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator
from torch import Tensor

_SHARE_SHOWN = 0.999  # of the visits; older states are cropped
_CARD_INCHES, _CARD_DPI = (3.0, 2.15), 100  # TensorBoard shrinks a larger image to a blur
_MOST_ROWS_ON_A_CARD = 80


def draw_action_map(
    panel: FigureBase, counts: Tensor, rounds: int, title: str, compact: bool = False
) -> None:
    """One source's visits [M·Δ, K], as probabilities. Idle gets a strip of its own."""
    visits = counts.numpy().astype(float)
    by_age = visits.reshape(-1, rounds * visits.shape[1]).sum(1)
    ages = int(np.searchsorted(by_age.cumsum(), _SHARE_SHOWN * by_age.sum())) + 1
    visits = visits[: ages * rounds]
    if compact and len(visits) > _MOST_ROWS_ON_A_CARD:
        visits, rounds = visits.reshape(ages, rounds, -1).sum(1), 1
    with np.errstate(invalid="ignore"):
        chance = visits / visits.sum(1, keepdims=True)
    used = np.flatnonzero(visits[:, :-1].sum(0) > 1e-4 * visits.sum())
    levels = visits.shape[1] - 1
    first, last = (max(0, used[0] - 2), min(levels, used[-1] + 3)) if len(used) else (0, levels)

    sending, idle = panel.subplots(1, 2, sharey=True, width_ratios=[10, 1])
    colours = colormaps["Blues"].with_extremes(bad="0.85")
    for axes, (start, stop) in ((sending, (first, last)), (idle, (levels, levels + 1))):
        image = axes.imshow(
            chance[:, start:stop],
            extent=(start + 0.5, stop + 0.5, 0.5, ages + 0.5),
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            cmap=colours,
            norm=PowerNorm(0.5 if compact else 1, vmin=0, vmax=1),
        )
    sending.set_title(title)
    sending.set_xlabel("power level (1 is strongest)")
    within = f" (rounds 1 to {rounds} within each)" * (rounds > 1)
    short = "age Δ" + ", then round" * (rounds > 1)
    sending.set_ylabel(short if compact else f"age Δ in slots{within}")
    ticks = MaxNLocator(6, integer=True).tick_values(first + 0.5, last + 0.5)
    room = last + 0.5 - 0.08 * (last - first) * compact  # beside the label of the idle strip
    sending.set_xticks([tick for tick in ticks if first < tick <= room])
    sending.yaxis.set_major_locator(MaxNLocator(integer=True))
    idle.set_xticks([levels + 1], ["idle"])
    label = f"probability (grey: {'unseen' if compact else 'never visited'})"
    if compact:
        bar = idle.inset_axes((1.35, 0, 0.4, 1))
        panel.colorbar(image, cax=bar, label=label, ticks=[0, 0.1, 0.5, 1], format="{x:g}")
    else:
        panel.colorbar(image, ax=idle, label=label, fraction=0.5)


def action_map_card(counts: Tensor, rounds: int, title: str) -> Figure:
    """One source's map, at the size of a TensorBoard card."""
    with rc_context({"font.size": 7.5, "axes.titlesize": 8}):
        figure = Figure(figsize=_CARD_INCHES, dpi=_CARD_DPI)
        figure.subplots_adjust(0.15, 0.18, 0.8, 0.9, wspace=0.05)  # a layout engine is slow
        draw_action_map(figure, counts, rounds, title, compact=True)
    return figure
