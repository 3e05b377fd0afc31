"""`aoitorch train`: learn a policy, and show it beside the optimum."""

from pathlib import Path
from typing import Any

from aoitorch.cli.command import run_command


def _job(keys: dict[str, Any], folder: Path) -> float:
    from aoitorch.cli.launch import overridden_keys
    from aoitorch.runs.objective import objective
    from aoitorch.runs.train import resume_with, train

    if (earlier := keys.pop("resume")) is None:
        trained = train(keys, folder, verbose=True)
    else:
        names_data = any(key.endswith((".path", "config")) for key in overridden_keys())
        trained = resume_with(str(earlier), keys, names_data)
    return objective(trained.score.replicas, trained.score.references.uplink.radio)


if __name__ == "__main__":
    run_command("train", _job)
