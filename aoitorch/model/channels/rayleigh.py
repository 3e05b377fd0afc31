"""Rayleigh fading: exponential power gains."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from aoitorch.model.channels.base import Channel, Fading, SmoothFading
from aoitorch.model.tensors import uniform


@dataclass(frozen=True)
class RayleighFading(SmoothFading):
    memoryless: ClassVar[bool] = True

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        # Faster than exponential_() on a CPU. Half a float32 step keeps the logarithm finite.
        return uniform(shape, generator).clamp_(min=2.0**-25).log_().neg_()

    def survival(self, gain: Tensor) -> Tensor:
        return torch.exp(-gain)

    def density(self, gain: Tensor) -> Tensor:
        return torch.exp(-gain)

    def quantile(self, probability: Tensor) -> Tensor:
        return -torch.log1p(-probability)


class Rayleigh(Channel):
    """Rayleigh fading: no line of sight."""

    name: str = "rayleigh"

    def fadings(self, sources: int) -> tuple[Fading, ...]:
        return (RayleighFading(),) * sources
