"""`aoitorch compare`: which scheme is best for these parameters, and by how much."""

from pathlib import Path
from typing import Any

from aoitorch.cli.command import Failed, run_command


def _job(keys: dict[str, Any], folder: Path) -> None:
    from aoitorch.studies.compare.run import CompareConfig, compare

    for ranking in compare(CompareConfig.parse(keys), folder, verbose=True).rankings:
        if not ranking.ranked or any(one.status == "not converged" for one in ranking.schemes):
            raise Failed


if __name__ == "__main__":
    run_command("compare", _job)
