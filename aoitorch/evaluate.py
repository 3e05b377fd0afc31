"""`python -m aoitorch.evaluate`: simulate a saved policy."""

from pathlib import Path
from typing import Any

from aoitorch.cli.command import run_command
from aoitorch.runs.evaluate import EvaluateConfig, evaluate


def _job(keys: dict[str, Any], folder: Path) -> float:
    return evaluate(EvaluateConfig.parse(keys), folder, verbose=True).simulated.aoi


if __name__ == "__main__":
    run_command("evaluate", _job)
