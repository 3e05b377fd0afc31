"""The default `train` as a whole process, alone and beside a busy program. POSIX only."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import print_header, print_row


def process(*arguments: str) -> tuple[float, float, int]:
    """Wall seconds, CPU seconds, and peak resident memory in MB."""
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    _, status, usage = os.wait4(subprocess.Popen([sys.executable, *arguments], **quiet).pid, 0)
    assert status == 0, arguments
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss // 1024


def report(name: str, baseline: tuple[float, float, int]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        wall, cpu, memory = process("-m", "aoitorch.train", f"hydra.run.dir={folder}/run")
        gap = json.loads(Path(folder, "run", "result.json").read_text())["gap"]
    times = wall, wall / baseline[0], cpu, cpu / baseline[1]
    print_row([name, *(f"{one:.1f}" for one in times), memory, f"{gap:.2%}"])


if __name__ == "__main__":
    importing = min(process("-c", "import torch") for _ in range(3))
    print_header("run", "seconds", "× import torch", "CPU s", "× import torch", "MB", "gap")
    report("alone", importing)
    busy = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        report("one core busy", importing)
    finally:
        busy.kill()
