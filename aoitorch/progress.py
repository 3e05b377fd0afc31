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
