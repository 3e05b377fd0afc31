"""One `figures` run."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Protocol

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
from aoitorch.settings import Keys, Settings
from aoitorch.studies.cache import DEFAULT_FOLDER, Cache, CacheFolder
from aoitorch.studies.evaluator import Evaluator
from aoitorch.studies.paper import learning_figures, solver_figures
from aoitorch.studies.paper.study import PRESETS, Study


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


def reproduce(
    config: FiguresConfig | Keys, folder: Path | str | None = None, verbose: bool = False
) -> dict[str, Plot]:
    """The figures by name. Each is saved as soon as it is done; without a `folder`, nothing is."""
    config = FiguresConfig.parse(config)
    plots, summary = {}, {}
    with claim(folder) as run:
        cache = Cache(config.cache if run else None)
        study = Study(
            PRESETS[config.preset], Evaluator(cache), config.links, config.seed, config.device
        )
        if run:
            run.save_config(config)
        for name in config.figure:
            stem, started = f"{[*FIGURES].index(name) + 1:02}-{name}", time.process_time()
            if verbose:
                terminal.say(f"{stem}...")
            with cache.advice_on_interrupt():
                plot = plots[name] = FIGURES[name](study)
            rows = plot.rows()
            if run:
                write_csv(run.path / f"{stem}.csv", rows)
                save_figure(plot.figure(), run.path, stem)
            warnings = [
                one for row in rows if row["warnings"] for one in row["warnings"].split(" | ")
            ]
            seconds = time.process_time() - started
            summary[name] = {"cpu_seconds": seconds, "warnings": gists(warnings)}
            if verbose:
                terminal.say(f"  done in {seconds:.0f} CPU seconds")
                if warnings:
                    kinds = ", ".join(gists(warnings))
                    terminal.warn([f"{stem}: {kinds}; see the figure's footnote and its CSV"])
        if run:
            write_json(run.result, {"figures": summary})
    if verbose:
        terminal.say(f"{cache.computed} points computed, {cache.reused} taken from the cache.")
        if run:
            terminal.say(f"Run folder: {run.path}")
    return plots
