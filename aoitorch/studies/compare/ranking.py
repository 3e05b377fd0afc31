"""Ranking the schemes at one operating point, and saying who wins."""

import string
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from aoitorch.evaluation.entry import Entry
from aoitorch.reporting.gists import gists

_NEVER = 1e-6  # a share of slots


def listed(names: Sequence[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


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
class Ranking:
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
