"""Lines for the terminal. Nothing printed here is read as markup or as a control sequence."""

from collections.abc import Iterable

from rich.console import Console
from rich.text import Text


def printable(text: str) -> str:
    """One line, with control characters spelled out."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def say(text: str, style: str = "", stderr: bool = False) -> None:
    Console(stderr=stderr).print(Text(printable(text), style=style), soft_wrap=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}", "yellow", stderr=True)
