"""Tables and messages. Nothing printed here is read as markup or as a control sequence."""

from collections.abc import Iterable, Mapping, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from aoitorch.evaluation.performance import Performance
from aoitorch.model.radio import Radio

_MOST_SOURCES_SHOWN = 4


def printable(text: str) -> str:
    """One line, with control characters spelled out."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def say(text: str, style: str = "", stderr: bool = False) -> None:
    Console(stderr=stderr).print(Text(printable(text), style=style), soft_wrap=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}", "yellow", stderr=True)


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(title=Text(printable(title)), title_justify="left")
    for number, name in enumerate(header):
        table.add_column(
            Text(printable(name)), justify="right" if number else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text("\n".join(map(printable, cell.split("\n")))) for cell in row))
    Console().print(table)


def aoi_text(performance: Performance) -> str:
    margin = performance.aoi_margin
    return f"{performance.aoi:.4f}" + ("" if margin is None else f" ± {margin:.4f}")


def power_text(performance: Performance, radio: Radio) -> str:
    """Power against budget, a line for each source; for many sources, the range."""
    if radio.sources > _MOST_SOURCES_SHOWN:
        load = performance.power / radio.budgets
        return f"{float(load.min()):.1%} to {float(load.max()):.1%}"
    pairs = zip(performance.power.tolist(), radio.budgets.tolist(), strict=True)
    return "\n".join(f"{power:.4g} / {budget:.4g}" for power, budget in pairs)


def show_policies(radio: Radio, policies: Mapping[str, Performance]) -> None:
    """AoI and power of some policies, side by side."""

    def ages(one: Performance) -> str:
        aoi = one.aoi_per_source
        if radio.sources > _MOST_SOURCES_SHOWN:
            return f"{float(aoi.min()):.3f} to {float(aoi.max()):.3f}"
        return "\n".join(f"{value:.3f}" for value in aoi.tolist())

    show_table(
        f"{radio.scheme.name}, N = {radio.sources}, R = {radio.rate:g}",
        ["policy", "weighted AoI", "AoI per source", "power / budget", "at the cap"],
        (
            [
                name,
                aoi_text(one),
                ages(one),
                power_text(one, radio),
                f"{float(one.cap_share.max()):.2%}",
            ]
            for name, one in policies.items()
        ),
    )
