"""Independent pieces of work, side by side in processes that never outlive the caller."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection
from typing import TypeVar

import torch

from aoitorch.errors import TooLargeError

T = TypeVar("T")


def results_of(tasks: Sequence[Callable[[], T]], workers: int) -> Iterator[T]:
    """The tasks' results, as each is done. With one worker they run here, in their order."""
    if min(workers, len(tasks)) <= 1:
        yield from (task() for task in tasks)
        return
    context = multiprocessing.get_context("spawn")  # a fork would inherit torch's threads
    watched, held = context.Pipe(duplex=False)
    # `held` closes first, which ends the workers at once after an error or Ctrl-C.
    with ProcessPoolExecutor(min(workers, len(tasks)), context, _prepare, (watched,)) as pool, held:
        try:
            yield from (one.result() for one in as_completed([*map(pool.submit, tasks)]))
        except BrokenProcessPool:
            raise TooLargeError(
                "a worker process was stopped, perhaps for lack of memory: set workers=1"
            ) from None


def _prepare(watched: Connection) -> None:
    def end_with_the_caller() -> None:
        watched.poll(None)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the caller reports it
    torch.set_num_threads(1)
    threading.Thread(target=end_with_the_caller, daemon=True).start()
