"""What the benchmark scripts share."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import hydra
from omegaconf import OmegaConf

from aoitorch.cli.command import CONFIG_DIR

T = TypeVar("T")


def keys(command: str, overrides: Iterable[str]) -> dict[str, Any]:
    """A command's keys under command-line overrides."""
    with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        found: Any = OmegaConf.to_container(hydra.compose(command, list(overrides)))
    for key in ("resume", "config", "plugins"):  # the command line reads these itself
        found.pop(key, None)
    return dict(found)


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result, and the CPU seconds of all threads."""
    start = time.process_time()
    return work(), time.process_time() - start


def print_header(*columns: str) -> None:
    print_row(columns)
    print_row(["---"] * len(columns))


def print_row(cells: Sequence[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
