"""A comparison in milliseconds and days, which stay comparable when the slot length is swept."""

from dataclasses import replace

from aoitorch.evaluation.entry import Entry
from aoitorch.reporting.physical import TextTable
from aoitorch.studies.compare.comparison import Comparison, shown
from aoitorch.studies.compare.ranking import Ranking

_TIMES = ("aoi", "aoi_margin", "cost", "cost_margin", "lower_bound", "narrowed_bound")


def physical_table(comparison: Comparison) -> TextTable | None:
    """Each policy's AoI in milliseconds and its shortest battery life, if either is known."""
    entries = [one for ranking in comparison.rankings for one in ranking.entries]
    parts = ["weighted sum of the sources' AoI"] * any(one.aoi_ms for one in entries)
    parts += ["shortest battery life (transmit energy only)"] * any(
        any(one.battery_days) for one in entries
    )
    if not parts:
        return None
    title = f"In physical units: {', and '.join(parts)}"
    first = comparison.rankings[0]
    if not comparison.axes:
        return (
            title,
            ["policy", "in those units"],
            [[one.label, _cell(one, ", ")] for one in first.entries],
        )
    header = [axis.key.partition(".")[2] for axis in comparison.axes]
    rows = [
        [*map(shown, place.values()), *(_cell(one, "\n") for one in ranking.schemes)]
        for place, ranking in comparison.points
    ]
    return title, header + [one.scheme for one in first.schemes], rows


def _cell(entry: Entry, separator: str) -> str:
    days = min(filter(None, entry.battery_days), default=None)
    parts = [entry.aoi_ms and f"{entry.aoi_ms:.6g} ms", days and f"{days:,.2f} days"]
    return separator.join(part for part in parts if part) or "-"


def in_milliseconds(comparison: Comparison) -> Comparison | None:
    """The same with its times in milliseconds; None without a slot length or under a penalty."""
    entries = [one for ranking in comparison.rankings for one in ranking.entries if one.aoi]
    if not entries or not all(one.aoi_ms and one.value == one.aoi for one in entries):
        return None
    return replace(comparison, rankings=tuple(map(_scaled_ranking, comparison.rankings)))


def _scaled_ranking(ranking: Ranking) -> Ranking:
    schemes, baselines = (tuple(map(_scaled, own)) for own in (ranking.schemes, ranking.baselines))
    return replace(ranking, schemes=schemes, baselines=baselines)


def _scaled(entry: Entry) -> Entry:
    if not (entry.aoi and entry.aoi_ms):
        return entry
    slot_ms = entry.aoi_ms / entry.aoi
    return entry.model_copy(
        update={name: value * slot_ms for name, value in entry if name in _TIMES and value}
    )
