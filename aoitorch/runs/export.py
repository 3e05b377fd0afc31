"""One `export` run."""

from collections.abc import Sequence
from dataclasses import astuple, is_dataclass
from pathlib import Path
from typing import Any

from pydantic import Field

from aoitorch.errors import InputError
from aoitorch.files import write_atomically
from aoitorch.model.channels import Fading
from aoitorch.model.channels.trace import TraceFading
from aoitorch.model.uplink import Uplink
from aoitorch.policies.table import table_of
from aoitorch.reporting import terminal
from aoitorch.runs.config import Device, flattened, plain
from aoitorch.runs.evaluate import open_run
from aoitorch.runs.folder import RunFolder
from aoitorch.runs.policy_table import policy_table
from aoitorch.runs.store import read_json
from aoitorch.settings import Keys, Settings

Facts = dict[str, Sequence[object]]


class ExportConfig(Settings):
    """The keys of `export`."""

    run: Path = Field(description="a folder written by solve or train")
    """The run whose policy is written."""
    device: Device = "auto"


class _Reported(Settings):
    """The fields of a run's result.json that an export repeats."""

    aoi: float
    aoi_per_source: tuple[float, ...]
    power: tuple[float, ...]
    cap_share: float
    aoi_ms: float | None
    battery_days: tuple[float | None, ...] | None
    warnings: tuple[str, ...]


def export(config: ExportConfig | Keys, folder: Path | str, verbose: bool = False) -> Path:
    """Write a run's policy as `folder`/policy.csv, and return that path."""
    config = ExportConfig.parse(config)
    policy, uplink = open_run(config.run)
    uplink.radio.refuse("export", ["traffic", "shadowing", "scheme.subchannels"])
    if (tabular := table_of(policy)) is None:
        raise InputError(
            f"run={config.run} holds a {policy.kind} policy that has no table: export a run of "
            "solve, or of a tabular agent with few sources"
        )
    reported, target = _reported(RunFolder(config.run)), RunFolder(folder)
    path = target.path / "policy.csv"
    with target.claimed(continuing=True):
        if path.exists():
            raise InputError(f"{path} already exists: choose another hydra.run.dir, or remove it")
        table = policy_table(tabular, uplink.radio.scheme)
        facts: Facts = {"aoitorch_policy": [1], "layout": [table.layout]}
        facts |= {"rows": [len(table.rows)], "table_max_age": [tabular.ages.max_age]}
        facts |= _system_facts(uplink) | _fading_facts(uplink.fadings, target.path)
        figures = reported.model_dump(exclude={"warnings"}, exclude_none=True)
        facts |= {name: _listed(one) for name, one in figures.items()}
        write_atomically(path, table.text(facts).encode())
    if verbose:
        terminal.warn(reported.warnings)
        terminal.say(f"Wrote {len(table.rows):,} rows ({table.layout} layout) to {path}")
    return path


def _reported(run: RunFolder) -> _Reported:
    if not run.result.exists():
        raise InputError(f"run={run.path} is unfinished (it has no result.json): resume it first")
    result = read_json(run.result)
    try:
        return _Reported.parse({name: result.get(name) for name in _Reported.model_fields})
    except InputError as error:
        raise InputError(f"{run.result} is damaged: restore it, or run again") from error


def _listed(value: Any) -> Sequence[object]:
    values = value if isinstance(value, list | tuple) else [value]
    return ["unlimited" if one is None else one for one in values]


def _system_facts(uplink: Uplink) -> Facts:
    radio = uplink.radio
    return {
        "sources": [radio.sources],
        "rate": [radio.rate],
        "max_rounds": [radio.ages.max_rounds],
        "max_age": [radio.ages.max_age],
        "overflow": [radio.ages.overflow],
        "weights": radio.weights.tolist(),
        "power_budget": _listed(radio.stated_budgets),
        **{key: _listed(one) for key, one in flattened({"scheme": plain(radio.scheme)}).items()},
        "mean_gain": uplink.mean_gains.tolist(),
        **({"slot_ms": [radio.units.slot_ms]} if radio.units.slot_ms else {}),
        **({"power_unit": ["mW"]} if radio.units.in_milliwatts else {}),
    }


def _fading_facts(fadings: Sequence[Fading], folder: Path) -> Facts:
    """Each source's distribution. A trace's gains go to a file beside the table."""
    described: dict[Fading, list[object]] = {}
    for source, fading in enumerate(fadings, start=1):
        if fading in described:
            continue
        described[fading] = [type(fading).__name__.removesuffix("Fading").lower()]
        if isinstance(fading, TraceFading):
            name = f"gains_{source}.csv"
            lines = "\n".join(map(repr, fading.trace.gains.tolist()))
            write_atomically(folder / name, f"{lines}\n".encode())
            described[fading].append(name)
        elif is_dataclass(fading):
            described[fading] += astuple(fading)
    return {f"fading_{n}": described[fading] for n, fading in enumerate(fadings, start=1)}
