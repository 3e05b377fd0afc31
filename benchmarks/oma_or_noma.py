"""AoI per source against the number of sources: python benchmarks/oma_or_noma.py FOLDER

The sources together always carry the paper's 3.4 bit/s/Hz. Points are cached in FOLDER.
"""

import argparse
import math
from pathlib import Path

from aoitorch.api import SolveConfig
from aoitorch.files import write_csv
from aoitorch.reporting import style
from aoitorch.reporting.curves import BANDS_NOTE, Chart, Look, Panel, Point, Series
from aoitorch.studies.cache import Cache
from aoitorch.studies.evaluator import Evaluator

TOTAL_RATE = 3.4
SOURCES = (2, 4, 10, 30, 100, 1000)
SCHEMES = {
    "oma": ({"name": "oma", "shares": "optimal"}, Look(style.BLUE, "-", "s")),
    "tdma": ({"name": "tdma", "subchannels": "auto"}, Look(style.GREEN, "--", "+", 6)),
    "noma pairs": (
        {"name": "noma", "subchannels": "auto", "max_superposed": 2},
        Look(style.VERMILION, "-", "o", 6),
    ),
}


def point(evaluator: Evaluator, scheme: dict, sources: int, spread: int, shared: bool) -> Point:
    """Half the sources are `spread` dB stronger. With `shared`, all have 3 dB of power in all."""
    system = {"sources": sources, "rate": TOTAL_RATE / sources, "levels": 16, "max_age": "auto"}
    system["power_db"] = 10 * math.log10(2 / sources) if shared else 0
    channel = {"name": "rayleigh", "mean_gain_db": [0, spread] * (sources // 2)}
    solver = {"name": "auto", "tolerance": 1e-3}
    keys = {"system": system, "scheme": scheme, "channel": channel, "solver": solver}
    entry = evaluator.optimum(SolveConfig.parse(keys))
    found = Point.of(sources, entry)
    low, narrowed = (one and one / sources for one in (found.low, found.narrowed))
    cells = {"subchannels": entry.subchannels, "lower_bound": low, "narrowed_bound": narrowed}
    print(
        scheme["name"], sources, spread, shared, f"{entry.value / sources:.3f}", cells, flush=True
    )
    warnings = tuple(one for one in entry.warnings if "narrowed" not in one)
    return Point(sources, entry.value / sources, warnings, cells, low, narrowed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    evaluator, panels = Evaluator(Cache(folder)), []
    for shared, power in ((False, "0 dB each"), (True, "3 dB in all")):
        for spread, gains in ((0, "equal gains"), (20, "half are 20 dB nearer")):
            series = [
                Series(name, [point(evaluator, keys, n, spread, shared) for n in SOURCES], look)
                for name, (keys, look) in SCHEMES.items()
            ]
            title, y_label = f"{power}, {gains}", "AoI per source (slots)"
            panels.append(Panel(title, "sources N", series, y_label, log_x=True))
    chart = Chart(panels, notes=[BANDS_NOTE])
    write_csv(folder / "oma-or-noma.csv", chart.rows())
    style.save_figure(chart.figure(), folder, "oma-or-noma")
