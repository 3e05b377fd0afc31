"""Pictures of a policy: the probability of each level in each state."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator
from torch import Tensor

_SHARE_SHOWN = 0.999  # of the visits; older states are cropped


def draw_action_map(panel: FigureBase, counts: Tensor, rounds: int, title: str) -> None:
    """One source's visits [M·Δ, K], as probabilities. Idle gets a strip of its own."""
    visits = counts.numpy().astype(float)
    by_age = visits.reshape(-1, rounds * visits.shape[1]).sum(1)
    ages = int(np.searchsorted(by_age.cumsum(), _SHARE_SHOWN * by_age.sum())) + 1
    visits = visits[: ages * rounds]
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
            vmin=0,
            vmax=1,
        )
    sending.set_title(title)
    sending.set_xlabel("power level (1 is strongest)")
    sending.set_ylabel(f"age Δ in slots (rounds 1 to {rounds} within each)")
    sending.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    sending.yaxis.set_major_locator(MaxNLocator(integer=True))
    idle.set_xticks([levels + 1], ["idle"])
    panel.colorbar(image, ax=idle, label="probability (grey: never visited)", fraction=0.5)


def action_map_figure(counts: Tensor, rounds: int, caption: str) -> Figure:
    """The maps [sources, M·Δ, K] side by side."""
    figure = Figure(figsize=(5.2 * len(counts), 4.2), layout="constrained")
    panels = figure.subfigures(1, len(counts), squeeze=False)[0]
    for source, (panel, own) in enumerate(zip(panels, counts, strict=True)):
        draw_action_map(panel, own, rounds, f"source {source + 1}, {caption}")
    return figure
