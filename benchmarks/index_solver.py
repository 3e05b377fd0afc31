"""The index policy's gaps and speed.

python benchmarks/index_solver.py [few] [gaps] [speed] [comparison]

Speed is that of whole processes, in CPU time over that of `import torch`. POSIX only.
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

TDMA = {"name": "tdma"}
PAIRS = {"name": "noma", "max_superposed": 2}
# Sources, subchannels and scheme.
GAP_CASES = [
    (sources, subchannels, scheme)
    for sources, subchannels in [(3, 1), (6, 1), (10, 1), (32, 4), (100, 10)]
    for scheme in (TDMA, PAIRS)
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


def cell() -> dict:
    """24 unlike sensors with buffered arrivals, on four subchannels."""
    return {
        "system": {"sources": 24, "rate": 0.3, "levels": 16},
        "traffic": {"name": "bernoulli", "rate": [0.1, 0.3, 1] * 8},
        "channel": {"name": "rayleigh", "mean_gain_db": [-n / 2 for n in range(24)]},
        "scheme": TDMA | {"subchannels": 4},
    }


def three_classes(sources: int) -> dict:
    """Random arrivals, batteries and the age of incorrect information; ten to a subchannel."""
    third, power_db = sources // 3, 8 - 10 * math.log10(sources)
    battery = {"name": "harvest", "capacity": 4, "rate": 0.15, "unit_db": power_db + 4}
    return {
        "system": {"levels": 12, "rate": 6 / sources, "max_age": 80, "power_db": power_db},
        "scheme": TDMA | {"subchannels": sources // 10},
        "classes": [
            {"count": third, "traffic": {"name": "bernoulli", "rate": 0.2, "buffer": False}},
            {
                "count": third,
                "energy": battery,
                "system": {"max_rounds": 1, "power_db": "unlimited"},
            },
            {
                "count": sources - 2 * third,
                "source": {"name": "aoii", "values": 4, "stay": 0.9},
                "system": {"weights": 3},
            },
        ],
    }


def in_turn(sources: int) -> dict:
    """Equal sources on one subchannel, whose budgets bind."""
    system = {"sources": sources, "rate": 1, "levels": 16, "max_age": "auto"}
    return {"system": system | {"power_db": 8 - 10 * math.log10(sources)}, "scheme": TDMA}


SPEED_CASES = {
    "24 unlike sensors, L = 4": cell(),
    "1000 unlike, L = 80": unlike(1000, 80, TDMA, 16, 100),
    "100 in three classes": three_classes(100),
    "1000 in three classes": three_classes(1000),
    "100 equal, L = 1": in_turn(100),
    "1000 equal, L = 1": in_turn(1000),
    "10,000 unlike, L = 800": unlike(10_000, 800, TDMA, 16, 100),
}


def few() -> None:
    """Equal sources on one subchannel, with the default budget."""
    print_header("N", "above the bound: tdma, M = 1", "tdma, M = 4", "noma, M = 4")
    for sources in (3, 4, 5, 6, 7, 8, 10):
        system = {"sources": sources, "rate": 1, "levels": 12}
        found = (
            solve({"system": system | {"max_rounds": rounds}, "scheme": scheme, "solver": "index"})
            for scheme, rounds in [(TDMA, 1), (TDMA, 4), (PAIRS, 4)]
        )
        print_row([sources, *(f"{one.proven_gap:.1%}" for one in found)])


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


def timed(command: str, keys: dict) -> tuple[float, int, dict]:
    """A whole command's CPU time over that of `import torch` around it, its MB and its result."""
    with tempfile.TemporaryDirectory() as folder:
        file, run = Path(folder, "keys.yaml"), Path(folder, "run")
        file.write_text(yaml.safe_dump(keys))
        importing = [process("-c", "import torch")[0] for _ in range(2)]
        arguments = f"aoitorch.{command}", f"config={file}", f"hydra.run.dir={run}"
        seconds, memory = process("-m", *arguments)
        importing += [process("-c", "import torch")[0] for _ in range(2)]
        return seconds / np.median(importing), memory, json.loads((run / "result.json").read_text())


def speed() -> None:
    print_header("tdma sources", "× import torch", "MB", "above the bound", "overspend")
    for name, keys in SPEED_CASES.items():
        imports, memory, result = timed("solve", keys)
        excess = np.nanmax(result["power"] / np.array(result["power_budget"], dtype=float)) - 1
        print_row([name, f"{imports:.1f}", memory, f"{result['proven_gap']:.2%}", f"{excess:.1%}"])


def comparison() -> None:
    print_header("compare: oma, tdma and noma for 24 sensors", "× import torch", "MB")
    keys = {"scheme": {"subchannels": 4, "max_superposed": 2}, "schemes": ["oma", "tdma", "noma"]}
    for name, more in (("with the baselines", {}), ("baselines=[]", {"baselines": []})):
        imports, memory, _ = timed("compare", cell() | keys | more | {"cache": None})
        print_row([name, f"{imports:.1f}", memory])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (few, gaps, speed, comparison)}
    for name in sys.argv[1:] or parts:
        parts[name]()
