"""The index policy's gaps, and the solver's cost: python benchmarks/index_solver.py [gaps] [speed]

Speed is that of whole `solve` processes, in CPU time over that of `import torch`. POSIX only.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import yaml
from common import print_header, print_row

from aoitorch.api import solve

PAIRS = {"name": "noma", "max_superposed": 2}
# Sources, subchannels and scheme.
GAP_CASES = [
    (sources, subchannels, scheme)
    for sources, subchannels in [(3, 1), (6, 1), (10, 1), (32, 4), (100, 10)]
    for scheme in ({"name": "tdma"}, PAIRS)
]


def unlike(sources: int, subchannels: int, scheme: dict, levels: int, max_age: int | str) -> dict:
    """Weights from 1 to 4, gains spread over 20 dB and budgets over 10 dB, from seed 0.

    Each subchannel carries 1 bit/s/Hz, or 0.6 for each of a pair, and the budgets are such that
    a source with a fair share of the slots sends at about 13 dB on the air.
    """
    draw = np.random.default_rng(0).uniform
    system = {
        "sources": sources,
        "rate": (1 if scheme["name"] == "tdma" else 0.6) / subchannels,
        "levels": levels,
        "max_age": max_age,
        "weights": draw(1, 4, sources).tolist(),
        "power_db": (draw(-5, 5, sources) + 13 - 10 * math.log10(sources)).tolist(),
    }
    channel = {"name": "rayleigh", "mean_gain_db": draw(-10, 10, sources).tolist()}
    return {"system": system, "channel": channel, "scheme": scheme | {"subchannels": subchannels}}


def gaps() -> None:
    print_header("N", "L", "scheme", "above the bound", "above the optimum", "worst overspend")
    for sources, subchannels, scheme in GAP_CASES:
        small = sources <= 3
        keys = unlike(sources, subchannels, scheme, 6 if small else 12, 16 if small else "auto")
        found = solve(keys | {"solver": "index"})
        optimum = f"{found.cost / solve(keys).cost - 1:.1%}" if small else ""
        doubt = found.performance.cost_margin / found.lower_bound
        excess = f"{max(0, found.performance.overspend(found.uplink.radio)):.1%}"
        gap = f"{found.proven_gap:.1%} ± {doubt:.1%}"
        print_row([sources, subchannels, scheme["name"], gap, optimum, excess])


def process(*arguments: str) -> tuple[float, int]:
    """CPU seconds, and peak resident memory in MB."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    _, status, usage = os.wait4(subprocess.Popen([sys.executable, *arguments], **quiet).pid, 0)
    assert status == 0, arguments
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss // 1024


def speed() -> None:
    baseline, _ = sorted(process("-c", "import torch") for _ in range(3))[1]
    print_header("unlike tdma sources", "L", "× import torch", "MB", "above the bound", "overspend")
    for sources in (1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            file, run = Path(folder, "keys.yaml"), Path(folder, "run")
            subchannels = sources * 8 // 100
            file.write_text(yaml.safe_dump(unlike(sources, subchannels, {"name": "tdma"}, 16, 100)))
            command = "-m", "aoitorch.solve", f"config={file}", f"hydra.run.dir={run}"
            seconds, memory = process(*command)
            result = json.loads((run / "result.json").read_text())
        excess = max(np.divide(result["power"], result["power_budget"])) - 1
        figures = (
            f"{seconds / baseline:.0f}",
            memory,
            f"{result['proven_gap']:.2%}",
            f"{excess:.1%}",
        )
        print_row([sources, subchannels, *figures])


if __name__ == "__main__":
    for name in sys.argv[1:] or ["gaps", "speed"]:
        {"gaps": gaps, "speed": speed}[name]()
