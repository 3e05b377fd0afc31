"""`python -m aoitorch.train`: learn a policy, and show it beside the optimum."""

from pathlib import Path
from typing import Any

from aoitorch.cli.command import overridden_keys, run_command
from aoitorch.runs.config import flattened, plain
from aoitorch.runs.folder import RunFolder
from aoitorch.runs.objective import objective
from aoitorch.runs.train import TrainConfig, Trained, check_unchanged, resume, train


def _job(keys: dict[str, Any], folder: Path) -> float:
    earlier, config = keys.pop("resume"), TrainConfig.parse(keys)
    trained = train(config, folder, True) if earlier is None else _resume(str(earlier), config)
    return objective(trained.score.replicas, trained.score.references.uplink.radio)


def _resume(folder: str, config: TrainConfig) -> Trained:
    given = overridden_keys()
    asked = {key: value for key, value in flattened(plain(config)).items() if key in given}
    check_unchanged(RunFolder(folder), asked)
    slots, seconds = asked.get("train.slots"), asked.get("train.checkpoint_seconds")
    return resume(folder, slots, config.device, seconds, verbose=True)


if __name__ == "__main__":
    run_command("train", _job)
