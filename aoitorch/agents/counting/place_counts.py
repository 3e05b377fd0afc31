"""How often each source, and each place in a queue, has been decoded."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from aoitorch.agents.counting.queues import QueueList, Senders
from aoitorch.model.tensors import CPU, exact

# A slot's weight grows as this power of its time. That keeps 44% of the information, and leaves a
# channel that changed half-way through only 6% of the weight.
_FORGETTING = 3
_LEAST_SPREAD = 0.01  # of the sources' chances around the common one, relative
_TINY = 1e-6


class Chances(NamedTuple):
    """A source decodes in a place with the chance of its column, times the place's factor."""

    chance: Tensor  # [N, Q, columns]
    factor: Tensor  # [places]


class PlaceCounts:
    """Failures and successes [..., 2], by source and column, and by place over all sources."""

    def __init__(self, listed: QueueList, device: torch.device) -> None:
        self._listed, self._column = listed, listed.place_column
        self.by_source = exact(0.0).repeat(*listed.power.shape, 2)
        self.by_place = exact(0.0).repeat(len(self._column), 2)
        self._recent = [
            torch.zeros(one.shape, dtype=torch.long, device=device) for one in self._kept
        ]

    @property
    def _kept(self) -> tuple[Tensor, Tensor]:
        return self.by_source, self.by_place

    def add(self, senders: Senders, decoded: Tensor) -> None:
        ack = decoded.flatten()[senders.entry]
        for counts, cell in zip(self._recent, (senders.cell, senders.place), strict=True):
            counts.view(-1).index_add_(0, 2 * cell + ack, torch.ones_like(cell))

    def fold(self, old_share: float) -> None:
        """Take the recent counts in; the kept ones are from this share of the run so far."""
        for kept, recent in zip(self._kept, self._recent, strict=True):
            kept.mul_(old_share**_FORGETTING).add_(recent.to(CPU))
            recent.zero_()

    def chances(self, prior: Tensor, trust: float) -> Chances:
        """From the counts, and a `prior` chance [places] that is worth `trust` slots.

        Each source departs from the common chance of a level by as much as its own counts show,
        weighed against the spread that all sources show (empirical Bayes).
        """
        listed, column, tries = self._listed, self._column, self.by_place.sum(1)
        common = ((self.by_place[:, 1] + trust * prior) / (tries + trust)).clamp(min=_TINY)
        used = common.new_zeros(listed.power.shape[-1]).index_add_(0, column, tries + _TINY)
        typical = torch.zeros_like(used).index_add_(0, column, (tries + _TINY) * common)
        typical /= used.clamp(min=_TINY)
        expected, heard = self.by_source.sum(-1) * typical, self.by_source[..., 1]
        expected, heard, noise = (
            part.unflatten(2, (-1, listed.solo)).sum(2)
            for part in (expected, heard, expected * (1 - typical))
        )
        excess = ((heard - expected) ** 2 - noise).sum() / (expected**2).sum().clamp(min=_TINY)
        spread = excess.clamp(_LEAST_SPREAD**2, 1)
        ratio = 1 + (heard - expected) * spread / (
            spread * expected + noise / (expected + _TINY) + _TINY
        )
        alone = common[: listed.solo]
        chance = (ratio * alone).clamp(0, 1).repeat(1, 1, listed.column.shape[1])
        return Chances(chance * listed.power.isfinite(), common / alone[column % listed.solo])

    def state_dict(self) -> dict[str, Any]:
        return {"parts": [*self._kept, *self._recent]}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        for own, part in zip((*self._kept, *self._recent), saved["parts"], strict=True):
            own.copy_(part)
