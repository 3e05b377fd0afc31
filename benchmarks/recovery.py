"""Learners after the true mean gain drops by 6 dB, beside the policy that was optimal before.

Usage: python benchmarks/recovery.py [picture.png]
"""

import sys

from common import keys, print_header, print_row
from matplotlib.figure import Figure

from aoitorch.api import TrainConfig, train

CASE = "scheme=oma system.rate=1.5 system.power_db=5 train.gain_change_db=-6 train.change_start=0.4"

if __name__ == "__main__":
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    ages, loads = figure.subplots(1, 2)
    print_header("policy", "AoI", "gap", "overspend")
    for agent in ("model", "q"):
        trained = train(TrainConfig.parse(keys("train", [*CASE.split(), f"agent={agent}"])))
        record = trained.record()
        print_row(
            [agent, f"{record['aoi']:.3f}", f"{record['gap']:+.2%}", f"{record['overspend']:+.1%}"]
        )
        progress = [point["slots"] / trained.slots for point in trained.curve]
        for axes, tag in ((ages, "aoi/total"), (loads, "power/worst_load")):
            axes.plot(
                progress, [point[tag] for point in trained.curve], label=f"agent={agent}", lw=1
            )
    stale, overspend = record["stale_optimum_aoi"], record["stale_optimum_overspend"]
    print_row(
        [
            "stale optimum",
            f"{stale:.3f}",
            f"{stale / record['optimum'] - 1:+.2%}",
            f"{overspend:+.1%}",
        ]
    )
    print_row(["new optimum", f"{record['optimum']:.3f}", "", ""])
    for axes, new, old in ((ages, record["optimum"], stale), (loads, 1, 1 + overspend)):
        axes.hlines(new, 0.4, 1, "black", "--", label="new optimum", zorder=3)
        axes.hlines(old, 0.4, 1, "grey", ":", label="stale optimum", zorder=3)
        axes.set(xlabel="share of the run", ylim=(0, 1.5 * max(new, old)))
    ages.set_ylabel("weighted AoI (slots)")
    loads.set_ylabel("power / budget, worst source")
    ages.legend(loc="lower right", ncols=2, fontsize="small")
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "recovery.png", dpi=110)
