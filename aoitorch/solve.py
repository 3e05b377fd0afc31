"""`aoitorch solve`: the optimal policy and its certificate."""

from pathlib import Path
from typing import Any

from aoitorch.cli.command import Failed, run_command


def _job(keys: dict[str, Any], folder: Path) -> float:
    from aoitorch.runs.config import SolveConfig
    from aoitorch.runs.objective import objective
    from aoitorch.runs.solve import solve

    solution = solve(SolveConfig.parse(keys), folder, verbose=True)
    if not solution.usable:
        raise Failed
    return objective([solution.performance], solution.uplink.radio)


if __name__ == "__main__":
    run_command("solve", _job)
