"""A progress bar for solvers and simulations."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from aoitorch import progress
from aoitorch.reporting import terminal

_QUIET_SECONDS = 1.0  # quick work shows nothing
_SECONDS_BETWEEN_LINES = 15.0  # in a log file, where a bar cannot redraw itself


@contextmanager
def showing_progress(verbose: bool = True) -> Iterator[None]:
    """Show what `progress.report` hears within the block."""
    console, shown_at = Console(stderr=True), time.monotonic()
    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[gap]}")
    bar = Progress(*columns, TimeElapsedColumn(), console=console, transient=True)
    task = bar.add_task("", gap="", total=1)

    def show(stage: str, done: float | None, gap: float | None) -> None:
        nonlocal shown_at
        text, waited = "" if gap is None else f"gap {gap:.3%}", time.monotonic() - shown_at
        if console.is_terminal:
            bar.update(task, description=stage, completed=done or 0, gap=text)
            if waited > _QUIET_SECONDS and not bar.live.is_started:
                stack.enter_context(bar)
        elif waited > _SECONDS_BETWEEN_LINES:
            shown_at, share = time.monotonic(), "" if done is None else f"{done:.0%} done"
            terminal.say(", ".join(filter(None, (stage, share, text))), stderr=True)

    with ExitStack() as stack, progress.listening(show) if verbose else nullcontext():
        yield
