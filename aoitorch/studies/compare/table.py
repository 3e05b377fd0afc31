"""A comparison in the terminal."""

import itertools
from collections.abc import Iterator
from typing import Any

from aoitorch.evaluation.entry import Entry
from aoitorch.reporting import terminal
from aoitorch.reporting.gists import OTHER, gists
from aoitorch.studies.compare.comparison import Comparison, located, shown
from aoitorch.studies.compare.physical import physical_table
from aoitorch.studies.compare.ranking import Flags, Ranking, percent

_MOST_SOURCES_SHOWN = 4
_MOST_CROSSOVERS_SHOWN = 8


def show_comparison(comparison: Comparison) -> None:
    """One table, then the warnings, then the verdict or the crossovers."""
    flags = comparison.flags
    if comparison.axes:
        _show_sweep(comparison, flags)
    else:
        _show_point(comparison.rankings[0], comparison.caption, flags)
    if physical := physical_table(comparison):
        terminal.show_table(*physical)
    if flags.legend:
        terminal.say(f"Warnings: {flags.legend}.")
    terminal.warn(_first_of_each_kind(comparison))
    if not comparison.axes:
        terminal.say(f"Verdict: {comparison.rankings[0].verdict}", "bold")
        return
    crossovers = comparison.crossovers
    for one in crossovers[:_MOST_CROSSOVERS_SHOWN]:
        terminal.say(
            f"Crossover{located(one.at)}: {one.before} is better at {one.key}={one.low:g}, "
            f"{one.after} at {one.high:g}; interpolated, {one.estimate:.3g}."
        )
    if (more := len(crossovers) - _MOST_CROSSOVERS_SHOWN) > 0:
        terminal.say(f"And {more} more, in crossovers.csv.")
    if not crossovers and all(axis.numeric for axis in comparison.axes):
        terminal.say("No two ranked schemes swap places on this grid.")


def _first_of_each_kind(comparison: Comparison) -> Iterator[str]:
    kinds: dict[str, list[str]] = {}
    for place, ranking in comparison.points:
        for one in ranking.entries:
            for warning in one.warnings:
                said = f"{one.label}{located(place)}: {warning}"
                # One point has room for all; over a sweep, one example of each kind will do.
                kind = gists([warning])[0] if comparison.axes else warning
                kind = warning if kind == OTHER else kind
                kinds.setdefault(kind, []).append(said)
    for first, *rest in kinds.values():
        yield first + (f" (and {len(rest)} more like it, in compare.csv)" if rest else "")


def _aoi_text(entry: Entry, flags: Flags) -> str:
    aoi = "-" if entry.aoi is None else f"{entry.aoi:.4f}"
    margin = f" ± {entry.aoi_margin:.4f}" if entry.aoi_margin else ""
    return f"{flags.of([entry])} {aoi}{margin}".strip()


def _load_text(entry: Entry) -> str:
    loads = [
        one / limit for one, limit in zip(entry.power, entry.power_budget, strict=True) if limit
    ]
    if len(loads) > _MOST_SOURCES_SHOWN:
        return f"{min(loads):.0%} to {max(loads):.0%}"
    return ", ".join(f"{load:.0%}" for load in loads) or "-"


def _show_point(ranking: Ranking, caption: str, flags: Flags) -> None:
    def rank(entry: Entry) -> str:
        excess = ranking.excess(entry)
        if excess is None:
            return "unranked"
        if abs(excess) > ranking.tolerance:
            return ("+" if excess > 0 else "") + percent(excess)
        return "best" if entry in ranking.schemes and len(ranking.winners) == 1 else "tie"

    def row(one: Entry) -> list[str]:
        shares = (
            "-" if x is None else f"{x:.1%}" for x in (one.overlap_share, one.superposed_share)
        )
        return [one.label, _aoi_text(one, flags), rank(one), _load_text(one), *shares]

    header = ["policy", "AoI", "vs best", "power used", "overlap", "interfere"]
    terminal.show_table(caption, header, map(row, ranking.entries))
    for one in ranking.schemes:
        if 1 < len(one.shares) <= 2 * _MOST_SOURCES_SHOWN:
            terminal.say(f"Shares of {one.scheme}: " + ", ".join(f"{x:.4f}" for x in one.shares))


def _show_sweep(comparison: Comparison, flags: Flags) -> None:
    def row(place: dict[str, Any], ranking: Ranking) -> list[str]:
        best = "=".join(ranking.winners) + "?" * bool(ranking.undecided)
        aoi = (_aoi_text(one, flags) for one in ranking.schemes)
        return [*map(shown, place.values()), *aoi, best]

    keys = [axis.key.partition(".")[2] for axis in comparison.axes]
    header = [*keys, *(one.scheme for one in comparison.rankings[0].schemes), "best"]
    terminal.show_table(comparison.caption, header, itertools.starmap(row, comparison.points))
    if any(ranking.undecided for ranking in comparison.rankings):
        terminal.say("?: a scheme that could not be ranked may be better.")
