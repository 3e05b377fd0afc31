"""The result of a comparison over none, one or two swept keys, and its terminal tables."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from aoitorch.reporting import terminal
from aoitorch.reporting.standings import OTHER, Entry, Flags, Standing, gists, percent

_MOST_SOURCES_SHOWN = 4
_MOST_CROSSOVERS_SHOWN = 8


class Axis(NamedTuple):
    key: str
    values: tuple[Any, ...]  # ascending, if they are numbers

    @property
    def numeric(self) -> bool:
        return all(isinstance(value, int | float) for value in self.values)


class Crossover(NamedTuple):
    """Along `key`, the scheme `before` is better at `low`, and `after` at `high`."""

    key: str
    before: str
    after: str
    low: float
    high: float
    estimate: float  # by interpolation
    aoi: float  # of both, there
    at: dict[str, Any]  # the other swept key, if any


def shown(value: object) -> str:
    """A setting's value as the command line would give it."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(shown, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{shown(one)}" for key, one in value.items()) + "}"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def crossovers_along(axis: Axis, standings: Sequence[Standing]) -> Iterator[Crossover]:
    """Where two schemes swap places. Entering or leaving a tie is no swap."""
    if not axis.numeric:
        return
    for names in itertools.combinations([one.scheme for one in standings[0].schemes], 2):
        decided: list[tuple[float, Entry, Entry]] = []  # (value, better, worse)
        for value, standing in zip(axis.values, standings, strict=True):
            pair = [one for one in standing.ranked if one.scheme in names]
            if len(pair) == 2 and standing.beats(*pair):
                decided.append((value, pair[0], pair[1]))
        for (low, first, second), (high, better, worse) in itertools.pairwise(decided):
            if first.scheme != better.scheme:
                ahead = math.log(second.value / first.value)
                share = ahead / (ahead + math.log(worse.value / better.value))
                place = low + share * (high - low)
                aoi = first.value * (worse.value / first.value) ** share
                yield Crossover(axis.key, first.scheme, better.scheme, low, high, place, aoi, {})


@dataclass(frozen=True)
class Comparison:
    axes: tuple[Axis, ...]
    standings: tuple[Standing, ...]  # one for each point of the grid; the last axis runs fastest
    caption: str  # the settings that are not swept

    @property
    def points(self) -> list[tuple[dict[str, Any], Standing]]:
        """Each point's swept keys and its standing."""
        keys = [axis.key for axis in self.axes]
        grid = itertools.product(*(axis.values for axis in self.axes))
        places = (dict(zip(keys, values, strict=True)) for values in grid)
        return list(zip(places, self.standings, strict=True))

    @property
    def crossovers(self) -> list[Crossover]:
        found: list[Crossover] = []
        for axis in self.axes:
            lines: dict[str, tuple[dict[str, Any], list[Standing]]] = {}
            for place, standing in self.points:
                del place[axis.key]
                lines.setdefault(repr(place), (place, []))[1].append(standing)
            for rest, line in lines.values():
                found += [one._replace(at=rest) for one in crossovers_along(axis, line)]
        return found

    @property
    def warnings(self) -> list[str]:
        return [
            f"{one.label}{_at(place)}: {warning}"
            for place, standing in self.points
            for one in standing.entries
            for warning in one.warnings
        ]

    @property
    def flags(self) -> Flags:
        return Flags(one for standing in self.standings for one in standing.entries)

    def rows(self) -> list[dict[str, Any]]:
        """A CSV row for each policy at each point."""
        return [_cells(place) | row for place, standing in self.points for row in standing.rows()]

    def crossover_rows(self) -> list[dict[str, Any]]:
        return [
            {name: cell for name, cell in one._asdict().items() if name != "at"} | _cells(one.at)
            for one in self.crossovers
        ]

    def record(self) -> dict[str, Any]:
        """The content of result.json, but for its format number."""
        points = [
            {
                "at": place,
                "winners": standing.winners,
                "undecided": standing.undecided,
                "verdict": standing.verdict,
                "policies": [one.model_dump() for one in standing.entries],
            }
            for place, standing in self.points
        ]
        crossovers = [one._asdict() for one in self.crossovers]
        return {"points": points, "crossovers": crossovers, "warnings": self.warnings}


def _cells(place: dict[str, Any]) -> dict[str, Any]:
    return {key: one if isinstance(one, int | float) else shown(one) for key, one in place.items()}


def _at(place: dict[str, Any]) -> str:
    keys = " ".join(f"{key}={shown(value)}" for key, value in place.items())
    return f" at {keys}" if keys else ""


def show_comparison(comparison: Comparison) -> None:
    """One table, then the warnings, then the verdict or the crossovers."""
    flags = comparison.flags
    if comparison.axes:
        _show_sweep(comparison, flags)
    else:
        _show_point(comparison.standings[0], comparison.caption, flags)
    if flags.legend:
        terminal.say(f"Warnings: {flags.legend}.")
    terminal.warn(_first_of_each_kind(comparison))
    if not comparison.axes:
        terminal.say(f"Verdict: {comparison.standings[0].verdict}", "bold")
        return
    crossovers = comparison.crossovers
    for one in crossovers[:_MOST_CROSSOVERS_SHOWN]:
        terminal.say(
            f"Crossover{_at(one.at)}: {one.before} is better at {one.key}={one.low:g}, "
            f"{one.after} at {one.high:g}; interpolated, {one.estimate:.3g}."
        )
    if (more := len(crossovers) - _MOST_CROSSOVERS_SHOWN) > 0:
        terminal.say(f"And {more} more, in crossovers.csv.")
    if not crossovers and all(axis.numeric for axis in comparison.axes):
        terminal.say("No two ranked schemes swap places on this grid.")


def _first_of_each_kind(comparison: Comparison) -> Iterator[str]:
    kinds: dict[str, list[str]] = {}
    for place, standing in comparison.points:
        for one in standing.entries:
            for warning in one.warnings:
                said = f"{one.label}{_at(place)}: {warning}"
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
    loads = [power / limit for power, limit in zip(entry.power, entry.power_budget, strict=True)]
    if len(loads) > _MOST_SOURCES_SHOWN:
        return f"{min(loads):.0%} to {max(loads):.0%}"
    return ", ".join(f"{load:.0%}" for load in loads) or "-"


def _show_point(standing: Standing, caption: str, flags: Flags) -> None:
    def rank(entry: Entry) -> str:
        excess = standing.excess(entry)
        if excess is None:
            return "unranked"
        if abs(excess) > standing.tolerance:
            return ("+" if excess > 0 else "") + percent(excess)
        return "best" if entry in standing.schemes and len(standing.winners) == 1 else "tie"

    def row(one: Entry) -> list[str]:
        shares = (
            "-" if x is None else f"{x:.1%}" for x in (one.overlap_share, one.superposed_share)
        )
        return [one.label, _aoi_text(one, flags), rank(one), _load_text(one), *shares]

    header = ["policy", "AoI", "vs best", "power used", "overlap", "interfere"]
    terminal.show_table(caption, header, map(row, standing.entries))
    for one in standing.schemes:
        if 1 < len(one.shares) <= 2 * _MOST_SOURCES_SHOWN:
            terminal.say(f"Shares of {one.scheme}: " + ", ".join(f"{x:.4f}" for x in one.shares))


def _show_sweep(comparison: Comparison, flags: Flags) -> None:
    def row(place: dict[str, Any], standing: Standing) -> list[str]:
        best = "=".join(standing.winners) + "?" * bool(standing.undecided)
        aoi = (_aoi_text(one, flags) for one in standing.schemes)
        return [*map(shown, place.values()), *aoi, best]

    keys = [axis.key.partition(".")[2] for axis in comparison.axes]
    header = [*keys, *(one.scheme for one in comparison.standings[0].schemes), "best"]
    terminal.show_table(comparison.caption, header, itertools.starmap(row, comparison.points))
    if any(standing.undecided for standing in comparison.standings):
        terminal.say("?: a scheme that could not be ranked may be better.")
