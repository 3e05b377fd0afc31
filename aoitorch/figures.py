"""`aoitorch figures`: the paper's numerical figures, from real runs."""

from pathlib import Path
from typing import Any

from aoitorch.cli.command import run_command


def _job(keys: dict[str, Any], folder: Path) -> None:
    import torch

    from aoitorch.studies.paper.reproduce import FiguresConfig, reproduce

    reproduce(FiguresConfig.parse(keys), folder, verbose=True, cores=torch.get_num_threads())


if __name__ == "__main__":
    run_command("figures", _job)
