"""Sources lined up on subchannels. A queue is one subchannel's senders, in decoding order."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import combinations, permutations
from typing import NamedTuple

import torch
from torch import Tensor


def dealt(active: Tensor, order: Tensor, subchannels: int) -> Tensor:
    """Subchannels [..., N] given to the transmitting sources one by one, in their order."""
    turn = (active.gather(-1, order).cumsum(-1) - 1) % subchannels
    return torch.zeros_like(order).scatter_(-1, order, turn)


def places(active: Tensor, order: Tensor, subchannel: Tensor | None) -> Tensor:
    """Each transmitting source's place [..., N] in its queue, from 0. None is one subchannel."""
    sending = active.gather(-1, order)
    if subchannel is None:
        return torch.zeros_like(order).scatter_(-1, order, sending.cumsum(-1) - 1)
    keys, rank = subchannel.gather(-1, order).where(sending, -1).sort(dim=-1, stable=True)
    place = torch.arange(order.shape[-1], device=order.device) - torch.searchsorted(keys, keys)
    return torch.zeros_like(order).scatter_(-1, order.gather(-1, rank), place)


class Queues(NamedTuple):
    """A view of per-source values [..., N] as a grid [..., L, J] of subchannels and places."""

    cell: Tensor  # [..., N]; idle sources share the spare cell L·J
    subchannels: int
    length: int

    @classmethod
    def of(cls, active: Tensor, order: Tensor, subchannel: Tensor, subchannels: int) -> "Queues":
        place = places(active, order, subchannel)
        length = int((place * active).max()) + 1
        cell = (subchannel * length + place).where(active, subchannels * length)
        return cls(cell, subchannels, length)

    def grid(self, values: Tensor) -> Tensor:
        cells = values.new_zeros(*values.shape[:-1], self.subchannels * self.length + 1)
        cells = cells.scatter_(-1, self.cell, values)[..., :-1]
        return cells.reshape(*values.shape[:-1], self.subchannels, self.length)

    def by_source(self, grid: Tensor, idle: float = 0) -> Tensor:
        cells = torch.nn.functional.pad(grid.flatten(-2), (0, 1), value=idle)
        return cells.gather(-1, self.cell)


def fillings(
    sources: tuple[int, ...], subchannels: int, longest: int, ordered: bool
) -> Iterator[list[tuple[int, ...]]]:
    """Each way to put some of `sources` in at most that many queues. Subchannels are all alike.

    Unless `ordered`, a queue keeps the order of `sources`.
    """
    yield []
    for number, lead in enumerate(sources if subchannels else ()):
        later = sources[number + 1 :]
        for size in range(min(longest, len(later) + 1)):
            for mates in combinations(later, size):
                left = tuple(one for one in later if one not in mates)
                for queue in permutations((lead, *mates)) if ordered else [(lead, *mates)]:
                    for others in fillings(left, subchannels - 1, longest, ordered):
                        yield [queue, *others]


@cache
def count_fillings(sources: int, subchannels: int, longest: int, ordered: bool, levels: int) -> int:
    """The number of `fillings`, each with one of `levels` levels for every sender."""
    if not (sources and subchannels):
        return 1
    count = count_fillings(sources - 1, subchannels, longest, ordered, levels)
    for size in range(1, min(longest, sources) + 1):
        queues = math.comb(sources - 1, size - 1) * math.factorial(size if ordered else 1)
        rest = count_fillings(sources - size, subchannels - 1, longest, ordered, levels)
        count += queues * levels**size * rest
    return count
