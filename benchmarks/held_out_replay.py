"""Fit on the first half of each trace, and replay the second under a guard.

    python benchmarks/held_out_replay.py FILE:COLUMN [FILE:COLUMN ...] [KEY=VALUE ...]

Readings are in dB, and 0 means none. KEY=VALUE goes to the fitted `solve`, as in
shadowing.smoothing=0.9. With --absolute, the second half keeps its level against the first.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from common import keys, print_header, print_row

from aoitorch import api
from aoitorch.evaluation.performance import BUDGET_MARGIN
from aoitorch.traces import read_trace

REPLAY = {"replay": True, "guard_slots": 200, "slots": 1_000_000}
PROMISE_MARGIN = 0.1
ONE_LINK = ["scheme=oma", "system.sources=1", "channel=trace", "channel.unit=linear"]


def compare_on(gains: np.ndarray, overrides: list[str], absolute: bool, folder: Path) -> list[str]:
    first, second = np.array_split(gains, 2)
    np.save(folder / "first.npy", first)
    np.save(folder / "second.npy", second)
    link = [*ONE_LINK, f"channel.path='{folder / 'first.npy'}'"]
    fitted = api.solve(keys("solve", [*link, "shadowing=trace", *overrides]), folder / "fitted")
    plain = api.solve(keys("solve", link), folder / "plain")

    # Both policies meet the very same gains.
    channel = {"name": "trace", "path": folder / "second.npy", "unit": "linear"}
    usual = float(api.open_run(folder / "fitted", channel)[1].mean_gains)
    channel["mean_gain_db"] = 10 * np.log10(second.mean() / first.mean() if absolute else usual)
    found, rival = (
        api.evaluate({"run": folder / run, "channel": channel, **REPLAY}).replayed.on_these_traces
        for run in ("fitted", "plain")
    )

    rule, excess = fitted.uplink.radio.ages.chain(0).rule, found.overspend(fitted.uplink.radio)
    warned = any("may not hold" in warning for warning in fitted.warnings)
    met = {
        "budget": excess <= BUDGET_MARGIN,
        "memoryless": found.aoi <= rival.aoi,
        "promise": warned or abs(found.aoi / fitted.aoi - 1) <= PROMISE_MARGIN,
    }
    return [
        f"{rule.count}, {rule.smoothing:g}",
        *(f"{fitted.aoi:.2f}", f"{found.aoi:.2f} ± {found.aoi_margin:.2f}", f"{1 + excess:.3f}"),
        "yes" if warned else "no",
        *(f"{plain.aoi:.2f}", f"{rival.aoi:.2f} ± {rival.aoi_margin:.2f}"),
        ", ".join(name for name, holds in met.items() if not holds) or "none",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("words", nargs="+")
    parser.add_argument("--absolute", action="store_true")
    given = parser.parse_args()
    overrides = [word for word in given.words if "=" in word]
    print_header(
        *("trace", "states, smoothing", "promised", "replayed", "power / budget", "fit warned"),
        *("memoryless promised", "memoryless replayed", "conditions missed"),
    )
    for word in (word for word in given.words if word not in overrides):
        file, _, column = word.rpartition(":")
        trace = read_trace(Path(file), int(column) if column.isdigit() else column, "db", [0])
        with tempfile.TemporaryDirectory() as folder:
            cells = compare_on(trace.gains, overrides, given.absolute, Path(folder))
        print_row([f"{Path(file).stem}, {column}", *cells])
