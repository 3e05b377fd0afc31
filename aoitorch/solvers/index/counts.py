"""How many sources have waited how long: a Markov chain that forgets which source is which.

A source's *wait* is the number of slots since it was decoded, 0 in the next. The `longest` wait
stands for all longer ones. The waits follow from who is decoded, whatever the states hold.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Whole = NDArray[np.int64]


def following(longest: int) -> Whole:
    """The next wait [K] of a source that is not decoded."""
    return np.arange(1, longest + 2).clip(max=longest)


class Moves(NamedTuple):
    """G ways to pick senders by their waits. In outcome o, the first o senders are decoded.

    A move has W *seats*: one for each sender in turn, and then one for each wait of the others.
    """

    senders: Whole  # [G] ascending
    before: Whole  # [G] the number of the counts in which it is made
    after: Whole  # [O, G] that of the counts after each outcome
    wait: Whole  # [W, G] of the sources in each seat
    seated: Whole  # [W, G] how many those are; 0 in a seat that only pads

    @property
    def counts(self) -> int:
        """C, the number of states of the chain."""
        return int(self.before.max()) + 1

    def take(self, chosen: Whole) -> "Moves":
        return Moves(*(part[..., chosen] for part in self))


def moves_of(sources: int, longest: int, most_senders: int) -> Moves:
    """Every move from all the counts that can occur. At the start, all count as having waited."""
    counts = np.zeros((1, longest + 1), dtype=np.int64)
    counts[0, longest] = sources
    numbers, fresh, found = {counts.tobytes(): 0}, counts, []
    while len(fresh):
        known = len(numbers)
        senders, before, wait, seated, later = _moves_from(fresh, most_senders)
        rows = later.reshape(-1, later.shape[-1])
        after = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])
        before += known - len(fresh)
        found.append((senders, before, after.reshape(-1, len(before)), wait, seated))
        distinct, first = np.unique(after, return_index=True)
        fresh = rows[first[distinct >= known]]
    moves = Moves(*(np.concatenate(parts, -1) for parts in zip(*found, strict=True)))
    order = np.argsort(moves.seated == 0, 0, kind="stable")[: (moves.seated > 0).sum(0).max()]
    wait, seated = (np.take_along_axis(part, order, 0) for part in (moves.wait, moves.seated))
    return moves._replace(wait=wait, seated=seated).take(moves.senders.argsort(kind="stable"))


def _moves_from(counts: Whole, most: int) -> tuple[Whole, ...]:
    """The fields of `Moves` for these counts [C, K], and last the next counts [O, G, K]."""
    size = counts.shape[1]
    picks = [one for length in range(most + 1) for one in product(range(size), repeat=length)]
    picked = np.array([[*one, *[size] * (most - len(one))] for one in picks])  # `size` is nobody
    unit = np.eye(size + 1, size, dtype=np.int64)
    before, pick = (counts[:, None] >= unit[picked].sum(1)).all(-1).nonzero()
    picked = picked[pick].T
    decoded = np.pad(unit[picked].cumsum(0), ((1, 0), (0, 0), (0, 0)))
    later = (counts[before] - decoded) @ unit[following(size - 1)]
    later[..., 0] += decoded.sum(-1)
    wait = np.vstack([picked % size, np.indices((size, len(before)))[0]])
    seated = np.vstack([picked < size, (counts[before] - decoded[-1]).T])
    return (picked < size).sum(0), before, wait, seated, later
