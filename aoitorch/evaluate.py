"""`python -m aoitorch.evaluate`: simulate a saved policy."""

from pathlib import Path
from typing import Any

from aoitorch.experiments.cli import run_command
from aoitorch.experiments.evaluation import EvaluateConfig, evaluate


def _job(keys: dict[str, Any], folder: Path) -> float:
    return evaluate(EvaluateConfig.parse(keys), folder, verbose=True).simulated.aoi


if __name__ == "__main__":
    run_command("evaluate", _job)
