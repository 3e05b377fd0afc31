"""`aoitorch evaluate`: simulate a saved policy."""

from pathlib import Path
from typing import Any

from aoitorch.cli.command import run_command


def _job(keys: dict[str, Any], folder: Path) -> float:
    from aoitorch.runs.evaluate import EvaluateConfig, evaluate

    return evaluate(EvaluateConfig.parse(keys), folder, verbose=True).simulated.cost


if __name__ == "__main__":
    run_command("evaluate", _job)
