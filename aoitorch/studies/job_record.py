"""What one job of a multirun reports."""

from pathlib import Path
from typing import Any, Literal

from aoitorch.errors import InputError
from aoitorch.runs.store import read_json
from aoitorch.settings import Settings


class JobRecord(Settings):
    """The content of job.json."""

    command: list[str]  # of the whole multirun
    number: int
    varied: dict[str, Any]  # this job's values of the swept keys
    threads: int
    status: Literal["unfinished", "failed", "done"] = "unfinished"
    error: str = ""
    objective: float | None = None
    result: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies it)

    @classmethod
    def read(cls, path: Path) -> "JobRecord":
        found = read_json(path)
        try:
            return cls.parse({key: one for key, one in found.items() if key != "format"})
        except InputError as error:
            raise InputError(f"{path} is damaged: remove its folder, and run again") from error

    @property
    def title(self) -> str:
        values = " ".join(f"{key}={value}" for key, value in self.varied.items())
        return f"job {self.number}" + (f" ({values})" if values else "")


def short_names(keys: list[str]) -> list[str]:
    """Each key without its group, if that tells it from the others."""
    ends = [key.rpartition(".")[2] for key in keys]
    return [end if ends.count(end) == 1 else key for end, key in zip(ends, keys, strict=True)]
