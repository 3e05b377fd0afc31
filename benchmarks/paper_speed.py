"""The whole command for a million slots of `q_paper`, in imports of torch: CPU time, one thread."""

import os
import subprocess
import sys
import tempfile

from common import print_header, print_row


def cpu_seconds(*arguments: str) -> float:
    before = sum(os.times()[2:4])
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            capture_output=True,
            check=True,
        )
    return sum(os.times()[2:4]) - before


if __name__ == "__main__":
    run = ["-m", "aoitorch.train", "agent=q_paper", "agent.stop_change=0", "train.slots=1000000"]
    print_header("scheme", "CPU seconds", "imports of torch")
    for scheme in ("oma", "noma"):
        first, seconds = cpu_seconds("-c", "import torch"), cpu_seconds(*run, f"scheme={scheme}")
        unit = (first + cpu_seconds("-c", "import torch")) / 2
        print_row([scheme, f"{seconds:.1f}", f"{seconds / unit:.1f}"])
