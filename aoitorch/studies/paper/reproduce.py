"""One `figures` run."""

import itertools
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Protocol

from matplotlib.figure import Figure
from pydantic import AfterValidator, BeforeValidator, Field

from aoitorch.errors import InputError
from aoitorch.files import write_csv
from aoitorch.reporting import terminal
from aoitorch.reporting.gists import gists
from aoitorch.reporting.style import save_figure
from aoitorch.runs.config import Device, Seed
from aoitorch.runs.folder import claim
from aoitorch.runs.store import write_json
from aoitorch.settings import Keys, Settings, Whole
from aoitorch.studies.cache import DEFAULT_FOLDER, Cache, CacheFolder
from aoitorch.studies.evaluator import Evaluator
from aoitorch.studies.paper import learning_figures, solver_figures
from aoitorch.studies.paper.study import PRESETS, Study
from aoitorch.studies.paper.workers import results_of


class Plot(Protocol):
    """A figure and its data."""

    def rows(self) -> list[dict[str, Any]]: ...

    def figure(self) -> Figure: ...


FIGURES: dict[str, Callable[[Study], Plot]] = {  # in the paper's order
    "power": solver_figures.against_power,
    "share": solver_figures.against_share,
    "asymmetry": solver_figures.against_asymmetry,
    "order": solver_figures.against_order,
    "policy": solver_figures.policy_maps,
    "rate": solver_figures.against_rate,
    "learned": learning_figures.learned,
    "learning": learning_figures.learning_curves,
    "actions": learning_figures.action_maps,
    "multipliers": learning_figures.multipliers,
}
_SHARING_RUNS = ("learned", "learning", "multipliers")  # so one worker makes them all
_MOST_WORKERS_UNASKED = 4  # each holds its own torch, and more would mostly wait


def _as_list(given: object) -> list[object]:
    return [*given] if isinstance(given, list | tuple) else [given]


def _figure_names(given: object) -> tuple[str, ...]:
    numbered = {str(number): name for number, name in enumerate(FIGURES, start=1)}
    names = [numbered.get(str(one), str(one)) for one in _as_list(given)]
    if names == ["all"]:
        return tuple(FIGURES)
    if not names or set(names) - set(FIGURES):
        raise InputError(
            f"figure={str(given)[:80]} is unknown: use all, a number from 1 to {len(FIGURES)}, "
            f"one of {', '.join(FIGURES)}, or a list"
        )
    return tuple(name for name in FIGURES if name in names)


class FiguresConfig(Settings):
    """The keys of `figures`."""

    figure: Annotated[tuple[str, ...], BeforeValidator(_figure_names)] = tuple(FIGURES)
    """The figures to make."""
    preset: Literal["full", "quick", "smoke"] = Field(
        default="full", description="full, quick or smoke"
    )
    """The size: the paper's, a coarser one, or one that only tests the installation."""
    links: Annotated[
        tuple[Literal["sinr", "threshold"], ...],
        BeforeValidator(_as_list),
        Field(min_length=1, description="sinr, threshold, or a list of both"),
        AfterValidator(lambda links: tuple(dict.fromkeys(links))),
    ] = ("sinr", "threshold")
    """The links of noma to draw; figures 9 and 10 take the first."""
    seed: Seed = 0
    device: Device = "auto"
    cache: CacheFolder = DEFAULT_FOLDER
    """Where finished points are kept; null keeps none."""
    workers: Annotated[Whole, Field(ge=1, le=64)] | Literal["auto"] = Field(
        default="auto", description="a whole number, 1 to 64, or auto"
    )
    """The processes that make figures side by side; auto is one for each core, up to 4."""


class _Made(NamedTuple):
    name: str
    plot: Plot
    cpu_seconds: float
    warnings: list[str]  # their gists
    computed: int  # points
    reused: int


def _stem(name: str) -> str:
    return f"{[*FIGURES].index(name) + 1:02}-{name}"


def _make(study: Study, names: Sequence[str], folder: Path | None) -> list[_Made]:
    made, cache = [], study.evaluator.cache
    for name in names:
        started, computed, reused = time.process_time(), cache.computed, cache.reused
        plot = FIGURES[name](study)
        rows = plot.rows()
        if folder:
            write_csv(folder / f"{_stem(name)}.csv", rows)
            save_figure(plot.figure(), folder, _stem(name))
        kinds = gists(
            one for row in rows if row["warnings"] for one in row["warnings"].split(" | ")
        )
        counts = cache.computed - computed, cache.reused - reused
        made.append(_Made(name, plot, time.process_time() - started, kinds, *counts))
    return made


def reproduce(
    config: FiguresConfig | Keys,
    folder: Path | str | None = None,
    verbose: bool = False,
    cores: int = 1,
) -> dict[str, Plot]:
    """The figures by name. Each is saved as soon as it is done; without a `folder`, nothing is.

    `cores` is what `workers=auto` stands for. A script that uses several workers must keep its
    work under `if __name__ == "__main__"`.
    """
    config = FiguresConfig.parse(config)
    workers = min(cores, _MOST_WORKERS_UNASKED) if config.workers == "auto" else config.workers
    groups = [[name] for name in config.figure]
    if workers > 1:
        shared = [name for name in config.figure if name in _SHARING_RUNS]
        groups = [shared] * bool(shared) + [one for one in groups if one[0] not in shared]
    made: dict[str, _Made] = {}
    with claim(folder) as run:
        cache = Cache(config.cache if run else None)
        study = Study(
            PRESETS[config.preset], Evaluator(cache), config.links, config.seed, config.device
        )
        if run:
            run.save_config(config)
        if verbose:
            terminal.say(f"Making {', '.join(map(_stem, config.figure))}...")
        tasks = [partial(_make, study, names, run.path if run else None) for names in groups]
        with cache.advice_on_interrupt():
            for one in itertools.chain.from_iterable(results_of(tasks, workers)):
                made[one.name] = one
                if verbose:
                    _show(one)
        if run:
            fields = ("cpu_seconds", "warnings")
            summary = {n: {key: getattr(made[n], key) for key in fields} for n in config.figure}
            write_json(run.result, {"figures": summary})
    if verbose:
        computed, reused = (
            sum(one.computed for one in made.values()),
            sum(one.reused for one in made.values()),
        )
        terminal.say(f"{computed} points computed, {reused} taken from the cache.")
        if run:
            terminal.say(f"Run folder: {run.path}")
    return {name: made[name].plot for name in config.figure}


def _show(made: _Made) -> None:
    stem = _stem(made.name)
    terminal.say(f"{stem} done in {made.cpu_seconds:.0f} CPU seconds")
    if made.warnings:
        terminal.warn(
            [f"{stem}: {', '.join(made.warnings)}; see the figure's footnote and its CSV"]
        )
