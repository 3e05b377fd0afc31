"""`aoitorch export`: a saved policy as a plain table."""

from pathlib import Path
from typing import Any

from aoitorch.cli.command import run_command


def _job(keys: dict[str, Any], folder: Path) -> None:
    from aoitorch.runs.export import ExportConfig, export

    export(ExportConfig.parse(keys), folder, verbose=True)


if __name__ == "__main__":
    run_command("export", _job)
