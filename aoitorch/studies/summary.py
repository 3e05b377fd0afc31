"""A multirun's summary: a row for each job, and one for each setting over its seeds."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aoitorch.evaluation.performance import BUDGET_MARGIN
from aoitorch.evaluation.simulation import margin
from aoitorch.files import shell_word, write_csv
from aoitorch.model.tensors import exact
from aoitorch.reporting import terminal
from aoitorch.reporting.style import save_figure
from aoitorch.reporting.summary_plot import summary_figure
from aoitorch.runs.folder import RunFolder
from aoitorch.runs.objective import OVERSPENT
from aoitorch.studies.job_record import JobRecord, short_names

Row = dict[str, Any]
_COPIED = (
    "aoi",
    "optimum",
    "gap",
    "lower_bound",
    "fixed_power_aoi",
    "exact_aoi",
    "cap_share",
    "aoi_ms",
)
_PHYSICAL = {"aoi_ms_mean": "AoI (ms)", "battery_days_min": "shortest battery life (days)"}
_MOST_ROWS_SHOWN, _MOST_WARNINGS_SHOWN = 40, 5


def summarise(jobs: Mapping[Path, JobRecord], folder: Path, searching: bool) -> None:
    """Write jobs.csv, summary.csv and its plot, and show the same in the terminal."""
    if not jobs:
        return
    write_csv(folder / "jobs.csv", [_job_row(job, path, folder) for path, job in jobs.items()])
    records = list(jobs.values())
    keys, rows = [key for key in records[0].varied if key != "seed"], setting_rows(records)
    if any("aoi_mean" in row for row in rows):
        write_csv(folder / "summary.csv", rows)
        save_figure(summary_figure(rows, keys, searching), folder, "summary")
        _show(rows, keys)
        _show_warnings(records)
        if searching:
            _show_best(records)
        terminal.say(f"Summary: {folder / 'summary.csv'} and summary.png; each job: jobs.csv")
    elif any(job.status == "done" for job in records):
        terminal.say(f"Jobs: {folder / 'jobs.csv'}")
    if any(RunFolder(path).board.exists() for path in jobs):
        terminal.say(f"Curves and HParams: tensorboard --logdir {shell_word(folder)}")


def setting_rows(jobs: Sequence[JobRecord]) -> list[Row]:
    """Jobs that differ only in their seed make one row. Each replica is a sample of its own."""
    groups: dict[tuple[Any, ...], dict[Any, JobRecord]] = {}
    for job in jobs:
        setting = tuple(pair for pair in job.varied.items() if pair[0] != "seed")
        # A repeated seed repeats its result, and would narrow the interval falsely.
        groups.setdefault(setting, {})[job.varied.get("seed")] = job
    return [dict(setting) | _pooled(list(own.values())) for setting, own in groups.items()]


def _pooled(jobs: list[JobRecord]) -> Row:
    results = [job.result for job in jobs if "aoi" in job.result]
    samples = [aoi for one in results for aoi in one.get("replicas", {"aoi": [one["aoi"]]})["aoi"]]
    row: Row = {"samples": len(samples), "failed": sum(job.status != "done" for job in jobs)}
    if not results:
        return row
    mean = float(exact(samples).mean())
    doubt = float(margin(exact(samples))) if len(samples) > 1 else None
    low, high = (None, None) if doubt is None else (mean - doubt, mean + doubt)
    row |= {"aoi_mean": mean, "aoi_low": low, "aoi_high": high}
    if "aoi_ms" in results[0]:
        row["aoi_ms_mean"] = mean * results[0]["aoi_ms"] / results[0]["aoi"]
    if days := [one for result in results for one in result.get("battery_days", ()) if one]:
        row["battery_days_min"] = min(days)
    if optimum := results[0].get("optimum"):
        row["optimum"] = optimum
        for name, aoi in (("gap_mean", mean), ("gap_low", low), ("gap_high", high)):
            row[name] = None if aoi is None else aoi / optimum - 1
    row |= {key: results[0][key] for key in ("lower_bound", "fixed_power_aoi") if key in results[0]}
    if "replay" in results[0]:
        row["replay_aoi_mean"] = float(exact([one["replay"]["aoi"] for one in results]).mean())
        row["replay_overspend_max"] = max(_overspend(one["replay"]) for one in results)
    warnings = dict.fromkeys(warning for one in results for warning in one["warnings"])
    return row | {
        "overspend_max": max(map(_overspend, results)),
        "cap_share_max": max(one["cap_share"] for one in results),
        "warnings": " | ".join(warnings),
    }


def _overspend(result: Mapping[str, Any]) -> float:
    """The largest power/budget − 1, over sources and replicas."""
    pairs = zip(result["power"], result["power_budget"], strict=True)
    own = [power / budget - 1 if budget else -1.0 for power, budget in pairs]
    return float(max(own + result.get("replicas", {}).get("overspend", [])))


def _job_row(job: JobRecord, path: Path, folder: Path) -> Row:
    row = {"job": job.number, **job.varied, "status": job.status, "error": job.error}
    row |= {"folder": str(path.relative_to(folder)), "objective": job.objective}
    if "aoi" in (result := job.result):
        row |= {key: result[key] for key in _COPIED if key in result}
        row |= {"overspend": _overspend(result), "warnings": " | ".join(result["warnings"])}
    return row


def _show(rows: list[Row], keys: list[str]) -> None:
    with_gap = any("gap_mean" in row for row in rows)
    replayed = ["replayed AoI", "replayed power"] * any("replay_aoi_mean" in row for row in rows)
    physical = {key: name for key, name in _PHYSICAL.items() if any(key in row for row in rows)}

    def cells(row: Row) -> list[str]:
        values = [f"{row[key]:.6g}" if type(row[key]) is float else str(row[key]) for key in keys]
        count = f"{row['samples']}" + (f" ({row['failed']} failed)" if row["failed"] else "")
        if "aoi_mean" not in row:
            return [*values, count]
        aoi = f"{row['aoi_mean']:.4f}"
        if row["aoi_high"] is not None:
            aoi += f" ± {row['aoi_high'] - row['aoi_mean']:.4f}"
        gap = [f"{row['gap_mean']:+.2%}" if "gap_mean" in row else ""] * with_gap
        shown = [*values, count, aoi, *gap, _load(row["overspend_max"])]
        shown += [f"{row[key]:.6g}" if key in row else "" for key in physical]
        if "replay_aoi_mean" in row:
            shown += [f"{row['replay_aoi_mean']:.4f}", _load(row["replay_overspend_max"])]
        return shown

    terminal.show_table(
        "Mean over seeds; ± is a 95% interval" if any(row.get("aoi_high") for row in rows) else "",
        [
            *short_names(keys),
            "runs",
            "AoI",
            *["gap"] * with_gap,
            "power / budget",
            *physical.values(),
            *replayed,
        ],
        map(cells, rows[:_MOST_ROWS_SHOWN]),
    )
    if len(rows) > _MOST_ROWS_SHOWN:
        terminal.say(f"These are the first {_MOST_ROWS_SHOWN} of {len(rows)} rows.")


def _load(overspend: float) -> str:
    return f"{1 + overspend:.1%}" + " OVER" * (overspend > BUDGET_MARGIN)


def _show_warnings(jobs: list[JobRecord]) -> None:
    numbers: dict[str, list[str]] = {}
    for job in jobs:
        for warning in job.result.get("warnings", ()):
            numbers.setdefault(warning, []).append(str(job.number))
    lines = [f"job{'s' * (len(own) > 1)} {', '.join(own)}: {text}" for text, own in numbers.items()]
    if (more := len(lines) - _MOST_WARNINGS_SHOWN) > 1:
        lines[_MOST_WARNINGS_SHOWN:] = [f"{more} more warnings are in summary.csv"]
    terminal.warn(lines)


def _show_best(jobs: list[JobRecord]) -> None:
    fair = [job for job in jobs if job.objective is not None and job.objective < OVERSPENT]
    if fair:
        best = min(fair, key=lambda job: job.objective or 0)
        terminal.say(f"Best: {best.title}, with the objective {best.objective:.6g}.")
    else:
        terminal.warn(["every trial overspent its budget, so the search has no winner"])
