"""Every agent's gap against its slots: python benchmarks/gap_against_slots.py FOLDER [--cache D]

Each point is a run of its own with that many slots, as agents plan their schedules by its length.
"""

import argparse
from pathlib import Path
from statistics import median

from common import print_header, print_row
from learning_runs import CACHE_HELP, Outcome, compile_slot_loop, optimum, outcome
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter
from paper_sweep import problem

from aoitorch.evaluation.performance import BUDGET_MARGIN
from aoitorch.reporting import style
from aoitorch.studies.cache import Cache

PAPER = "agent=q_paper agent.stop_change=0"
BEST = (  # of paper_sweep.py
    "system.levels=8 agent.discount=0.5 agent.epsilon_decay=0.15 agent.multiplier_step=30 "
    "agent.episode_slots=30000"
)
LEARNERS = {  # keys, the most slots as a power of 10, colour and marker
    "q_paper": (PAPER, 7, style.VERMILION, "o"),
    "q_paper, best constants": (f"{PAPER} {BEST}", 7, style.ORANGE, "D"),
    "q": ("agent=q", 7, style.BLUE, "s"),
    "model": ("agent=model", 6, style.GREEN, "^"),
    "dqn": ("agent=dqn", 6, style.PURPLE, "v"),
    "ppo": ("agent=ppo", 6, style.SKY, "p"),
}
LINEAR_UNDER = 0.1  # percent: the axis is logarithmic beyond, so that it can hold 0


def gaps(found: list[Outcome], best: float) -> tuple[float, float, float]:
    """The least, the median and the largest, in percent."""
    each = [100 * (one.aoi / best - 1) for one in found]
    return min(each), median(each), max(each)


def overspend(found: list[Outcome]) -> float:
    return max(one.load for one in found) - 1


@style.styled
def picture(runs: dict[str, list[list[Outcome]]], best: float, note: str) -> Figure:
    figure = Figure(figsize=(style.PAGE_WIDTH, 4.8), layout="constrained")
    axes, handles = figure.add_subplot(), []
    for number, (name, points) in enumerate(runs.items()):
        *_, colour, marker = LEARNERS[name]
        slots = [found[0].slots * 1.04 ** (number - 2.5) for found in points]  # so that bars show
        low, middle, high = zip(*(gaps(found, best) for found in points), strict=True)
        axes.plot(slots, middle, color=colour)
        axes.vlines(slots, low, high, color=colour, linewidth=1)
        for x, y, found in zip(slots, middle, points, strict=True):
            fill = "white" if overspend(found) > BUDGET_MARGIN else colour
            axes.plot(x, y, marker, color=colour, markerfacecolor=fill, markersize=6)
        handles.append(Line2D([], [], color=colour, marker=marker, label=name))
    label = "hollow: a seed overspends by over 1%"
    handles.append(Line2D([], [], color="black", ls="none", marker="o", mfc="white", label=label))
    axes.set_xscale("log")
    axes.set_yscale("symlog", linthresh=LINEAR_UNDER, linscale=0.3)
    axes.set_ylim(min(0, 2 * axes.dataLim.y0), 2 * axes.dataLim.y1)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    axes.set(xlabel="slots of training", ylabel="AoI of the saved policy, above the optimum")
    axes.grid(True)
    figure.legend(handles=handles, loc="outside upper center", ncols=4)
    style.add_footnote(figure, [note])
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the picture goes")
    parser.add_argument("--scheme", default="noma")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", default="", help="the learners whose names start with this")
    parser.add_argument("--cache", help=CACHE_HELP)
    options = parser.parse_args()
    compile_slot_loop()
    posed, cache, runs = problem(options.scheme), Cache(options.cache), {}
    best = optimum(posed)
    print_header("agent", "slots", "least gap", "median gap", "worst gap", "worst overspend")
    for name, (keys, most, *_) in LEARNERS.items():
        for power in range(3, most + 1) if name.startswith(options.only) else ():
            overrides = f"{posed} {keys} train.slots={10**power}"
            found = [outcome(overrides, seed, cache) for seed in range(options.seeds)]
            runs.setdefault(name, []).append(found)
            cells = [f"{gap:.2f}%" for gap in gaps(found, best)]
            print_row([name, found[0].slots, *cells, f"{overspend(found):+.1%}"])
    note = (
        f"{options.scheme}, two Rayleigh sources, R = 1.5, 0 dB; the optimum at K = 128 is "
        f"{best:.4f}. Each marker is the median of {options.seeds} seeds, and its bar spans "
        "them all. A policy that overspends is no fair rival to the optimum."
    )
    options.folder.mkdir(parents=True, exist_ok=True)
    style.save_figure(picture(runs, best, note), options.folder, "gap-against-slots")
