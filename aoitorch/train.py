"""`python -m aoitorch.train`: learn a policy, and show it beside the optimum."""

from pathlib import Path
from typing import Any

from aoitorch.cli.command import overridden_keys, run_command
from aoitorch.runs.folder import RunFolder
from aoitorch.runs.identity import check_unchanged
from aoitorch.runs.objective import objective
from aoitorch.runs.train import TrainConfig, Trained, resume, train


def _job(keys: dict[str, Any], folder: Path) -> float:
    if (earlier := keys.pop("resume")) is None:
        trained = train(keys, folder, verbose=True)
    else:
        trained = _resume(RunFolder(str(earlier)), keys)
    return objective(trained.score.replicas, trained.score.references.uplink.radio)


def _resume(run: RunFolder, keys: dict[str, Any]) -> Trained:
    asked = run.settings("given") | {"device": keys["device"]}
    for key in overridden_keys():
        group, _, field = key.removeprefix("channel@").partition(".")
        if field:
            field = field.partition(".")[0]
            asked[group] = (asked.get(group) or {}) | {field: keys[group][field]}
        elif isinstance(keys.get(group), dict):
            if (asked.get(group) or {}).get("name") != keys[group].get("name"):
                asked[group] = keys[group]
        elif group in keys:
            asked[group] = keys[group]
    config = TrainConfig.parse(asked)
    if "agent" in run.settings():
        check_unchanged(run, config)
    slots, seconds = config.train.slots, config.train.checkpoint_seconds
    return resume(run.path, slots, config.device, seconds, verbose=True)


if __name__ == "__main__":
    run_command("train", _job)
