"""Ranking the schemes at one operating point, and saying who wins."""

import string
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

Status = Literal["ok", "not converged", "over budget", "too large"]
OTHER = "other warning"
_NEVER = 1e-6  # a share of slots

# Warnings are whole sentences; a table cell or a plot has room only for their gist.
_GISTS = {
    "too large": "too large",
    "not proven optimal:": "not converged",
    "age cap": "age cap",
    "is slack": "slack budget",
    "fixed power (": "fixed power is better",
    "exceeds its power budget": "over budget",
    "overspends": "over budget",
    "searched on a grid": "shares from a grid",
    "forgets its start state": "slow start",
    "above the certified optimum": "not optimal",
    "correlated in time": "correlated trace",
    "if it is a sentinel": "likely sentinel",
    "traces' means differ": "trace means ignored",
}


def gists(warnings: Iterable[str]) -> list[str]:
    """The distinct kinds of these warnings, in a few words each."""
    found = (
        next((gist for phrase, gist in _GISTS.items() if phrase in warning), OTHER)
        for warning in warnings
    )
    return list(dict.fromkeys(found))


def listed(names: Sequence[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


class Entry(BaseModel):
    """One policy under one scheme. It has no figures if it was too large to compute."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    scheme: str
    policy: str  # optimal, threshold, fixed power, or the name of a solver or an agent
    status: Status = "ok"
    aoi: float | None = None
    aoi_margin: float | None = None  # half-width of the 95% interval, if simulated
    lower_bound: float | None = None
    aoi_per_source: tuple[float, ...] = ()
    power: tuple[float, ...] = ()  # linear
    power_budget: tuple[float, ...] = ()
    multipliers: tuple[float, ...] = ()  # AoI per unit of power, at an optimum
    shares: tuple[float, ...] = ()  # under a separable scheme
    overlap_share: float | None = None  # of slots in which several sources transmit
    superposed_share: float | None = None  # of slots in which they interfere
    cap_share: float | None = None
    warnings: tuple[str, ...] = ()

    @property
    def value(self) -> float:
        """The AoI, or NaN if there is none."""
        return float("nan") if self.aoi is None else self.aoi

    @property
    def label(self) -> str:
        return self.scheme if self.policy == "optimal" else f"{self.policy} ({self.scheme})"

    def row(self) -> dict[str, Any]:
        """Flat CSV cells: a column for each source, and the warnings in full."""
        cells: dict[str, Any] = {}
        for name, value in self.model_dump(exclude={"warnings"}).items():
            if isinstance(value, tuple):
                cells |= {f"{name}_{n + 1}": one for n, one in enumerate(value)}
            else:
                cells[name] = value
        return cells | {"warnings": " | ".join(self.warnings)}


class Flags:
    """A letter for each kind of warning among some entries, to mark cells with."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        kinds = gists(warning for one in entries for warning in one.warnings)
        self._letters = dict(zip(kinds, string.ascii_lowercase, strict=False))
        self.legend = "; ".join(f"{letter}: {kind}" for kind, letter in self._letters.items())

    def of(self, entries: Iterable[Entry]) -> str:
        kinds = gists(warning for one in entries for warning in one.warnings)
        return "".join(sorted(self._letters[kind] for kind in kinds))


@dataclass(frozen=True)
class Standing:
    """The schemes at one operating point. AoIs within `tolerance` of each other, relative, tie."""

    schemes: tuple[Entry, ...]
    baselines: tuple[Entry, ...] = ()
    tolerance: float = 1e-4
    chosen: str | None = None  # the user's own scheme

    def __getitem__(self, scheme: str) -> Entry:
        return {entry.scheme: entry for entry in self.schemes}[scheme]

    @property
    def entries(self) -> tuple[Entry, ...]:
        return (*self.schemes, *self.baselines)

    def beats(self, one: Entry, other: Entry) -> bool:
        doubt = (one.aoi_margin or 0) + (other.aoi_margin or 0)
        return one.value * (1 + self.tolerance) + doubt < other.value

    @property
    def ranked(self) -> list[Entry]:
        """The schemes whose figures can be trusted, best first."""
        return sorted((one for one in self.schemes if one.status == "ok"), key=lambda x: x.value)

    @property
    def winners(self) -> tuple[str, ...]:
        """The ranked schemes that no other beats, in the order given; several if they tie."""
        ranked = self.ranked
        return tuple(
            one.scheme for one in self.schemes if one in ranked and not self.beats(ranked[0], one)
        )

    @property
    def runner_up(self) -> Entry | None:
        return next((one for one in self.ranked if one.scheme not in self.winners), None)

    @property
    def lead(self) -> float | None:
        """By what share the winners' AoI is below the runner-up's."""
        second = self.runner_up
        return 1 - self.ranked[0].value / second.value if second else None

    @property
    def undecided(self) -> tuple[str, ...]:
        """The unranked schemes that no lower bound rules out as the winner."""
        best = self.ranked[0].value if self.ranked else float("inf")
        unranked = (one for one in self.schemes if one.status != "ok")
        return tuple(one.scheme for one in unranked if (one.lower_bound or 0) < best)

    def excess(self, entry: Entry) -> float | None:
        """AoI/best − 1, if the entry can be ranked."""
        return (
            entry.value / self.ranked[0].value - 1 if self.ranked and entry.status == "ok" else None
        )

    @property
    def verdict(self) -> str:
        """One line: who wins, by how much, and what limits that claim."""
        parts = self._outcome() if self.ranked else ["no scheme could be ranked"]
        for status in dict.fromkeys(one.status for one in self.schemes if one.status != "ok"):
            names = [one.scheme for one in self.schemes if one.status == status]
            doubt = " and may be better" if self.ranked and set(names) & {*self.undecided} else ""
            verb = "is" if len(names) == 1 else "are"
            parts.append(f"{listed(names)} {verb} not ranked ({status}){doubt}")
        if kinds := gists(warning for one in self.ranked for warning in one.warnings):
            parts.append(f"mind the warnings ({', '.join(kinds)})")
        return "; ".join(parts) + "."

    def _outcome(self) -> list[str]:
        best, winners, second = self.ranked[0], self.winners, self.runner_up
        verb = "tie at" if len(winners) > 1 else "leads with" if self.undecided else "wins with"
        verb = verb if len(self.ranked) > 1 else "has"
        parts = [f"{listed(winners)} {verb} AoI {best.value:.5g}"]
        if second:
            parts[0] += f", {percent(1 - best.value / second.value)} below {second.scheme}"
        if len(best.power) > 1 and all((self[one].overlap_share or 0) < _NEVER for one in winners):
            parts.append("the sources only take turns, so superposition gains nothing")
        behind = [one for one in self.ranked if one.scheme not in winners and one is not second]
        parts += [
            f"{one.scheme} is {percent(one.value / best.value - 1)} above the best"
            for one in behind
            if one.scheme == self.chosen
        ]
        parts += [
            f"{one.label} is better still, at {one.value:.5g}"
            for one in self.baselines
            if one.status == "ok" and self.beats(one, best)
        ]
        return parts

    def rows(self) -> list[dict[str, Any]]:
        """A CSV row for each entry."""
        shared = {"winners": " = ".join(self.winners), "verdict": self.verdict}
        return [one.row() | {"above_best": self.excess(one)} | shared for one in self.entries]


def percent(share: float) -> str:
    """Enough digits that a small win does not read as none."""
    return f"{100 * share:.1f}%" if abs(share) >= 0.01 else f"{100 * share:.2g}%"
