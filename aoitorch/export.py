"""`python -m aoitorch.export`: a saved policy as a plain table."""

from pathlib import Path
from typing import Any

from aoitorch.cli.command import run_command
from aoitorch.runs.export import ExportConfig, export


def _job(keys: dict[str, Any], folder: Path) -> None:
    export(ExportConfig.parse(keys), folder, verbose=True)


if __name__ == "__main__":
    run_command("export", _job)
