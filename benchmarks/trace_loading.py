"""Wall time and peak memory of reading a CSV trace, each size in a new process. Linux only."""

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from common import print_header, print_row

from aoitorch.traces import read_trace

BLOCK_ROWS = 10**5
OTHER_COLUMNS = {2: "", 4: ",2024-05-17T12:00:00.000,aa:bb:cc:dd:ee"}


def load(path: Path) -> tuple[float, int]:
    """Seconds, and the MB that reading adds to the process's peak."""
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    read_trace(path, 2, "db")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.perf_counter() - start, (peak - before) // 1024


if __name__ == "__main__":
    rssi = -70 + 10 * np.log10(np.random.default_rng(0).exponential(size=BLOCK_ROWS))
    print_header("rows", "columns", "file MB", "seconds", "added MB")
    for rows, columns in ((10**6, 2), (10**7, 2), (10**7, 4)):
        block = "".join(f"{t},{x:.2f}{OTHER_COLUMNS[columns]}\n" for t, x in enumerate(rssi))
        header = ",".join(["time", "rssi", "date", "station"][:columns]) + "\n"
        with tempfile.TemporaryDirectory() as folder:
            with (path := Path(folder, "trace.csv")).open("w") as file:
                file.writelines([header] + [block] * (rows // BLOCK_ROWS))
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, memory = pool.apply(load, (path,))
            print_row(
                [f"{rows:,}", columns, path.stat().st_size // 10**6, f"{seconds:.1f}", memory]
            )
