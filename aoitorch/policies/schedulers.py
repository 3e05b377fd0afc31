"""Textbook schedulers for many alike sources: baselines that learn nothing and are only simulated.

Each slot serves k sources, and the one decoded j-th spends `powers[j]`. All sources fare alike, so
each spends sum(powers)/N on average.
"""

from abc import abstractmethod
from typing import Self

import torch
from torch import Tensor

from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeState
from aoitorch.model.tensors import CPU, uniform
from aoitorch.policies.base import Policy


def tapered_powers(total: float, served: int, taper: float) -> Tensor:
    """Powers [served] that sum to `total`, each `taper` times the one decoded after it."""
    shape = taper ** -torch.arange(served, dtype=torch.float32, device=CPU)
    return total * shape / shape.sum()


class Scheduler(Policy):
    def __init__(self, powers: Tensor) -> None:
        self.powers = powers  # [k] linear, first decoded first

    @abstractmethod
    def priority(self, state: AgeState) -> Tensor:
        """Whole numbers [B, N] or [N]; the highest are served, and ties fall at random."""

    def act(self, state: AgeState, generator: torch.Generator) -> Transmission:
        ties = uniform(state.age.shape, generator)
        order = (self.priority(state) + ties / 2).argsort(-1, descending=True)
        served = order[:, : len(self.powers)]
        power = torch.zeros_like(ties).scatter_(1, served, self.powers.expand(served.shape))
        return Transmission.of(power)._replace(order=order)

    def to(self, device: torch.device) -> Self:
        return type(self)(self.powers.float().to(device))


class RoundRobin(Scheduler):
    """Serves the next k sources, whatever happened. It counts its calls, one for each slot."""

    _first = 0

    def priority(self, state: AgeState) -> Tensor:
        sources, served = state.age.shape[-1], len(self.powers)
        place = (torch.arange(sources, device=state.age.device) - self._first) % sources
        self._first = (self._first + served) % sources
        return place < served


class AgeGreedy(Scheduler):
    """Serves the k oldest sources, the oldest decoded first."""

    def priority(self, state: AgeState) -> Tensor:
        return state.age


class DropGreedy(Scheduler):
    """Serves the k sources whose age a delivery would cut most: from Δ + 1 to the round m."""

    def priority(self, state: AgeState) -> Tensor:
        return state.age - state.round
