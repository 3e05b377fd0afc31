"""How long work says where it stands, without knowing who listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float | None, float | None], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(stage: str, done_share: float | None = None, gap: float | None = None) -> None:
    """Name the current stage, the share of it that is done, and the relative gap, if known."""
    if listener := _listener.get():
        listener(stage, done_share, gap)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def part_of(title: str) -> Iterator[None]:
    """Put `title`, if any, before the stages that are reported within the block."""
    outer = _listener.get()

    def titled(stage: str, done_share: float | None, gap: float | None) -> None:
        if outer:
            outer(": ".join(filter(None, (title, stage))), done_share, gap)

    with listening(titled):
        report("")
        yield
