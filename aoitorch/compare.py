"""`python -m aoitorch.compare`: which scheme is best for these parameters, and by how much."""

from pathlib import Path
from typing import Any

from aoitorch.experiments.cli import Failed, run_command
from aoitorch.experiments.comparing import CompareConfig, compare


def _job(keys: dict[str, Any], folder: Path) -> None:
    for standing in compare(CompareConfig.parse(keys), folder, verbose=True).standings:
        if not standing.ranked or any(one.status == "not converged" for one in standing.schemes):
            raise Failed


if __name__ == "__main__":
    run_command("compare", _job)
