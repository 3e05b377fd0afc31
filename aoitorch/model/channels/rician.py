"""Rician fading: a line of sight with K times the power of the scattered paths."""

import math
from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field
from scipy import special
from torch import Tensor

from aoitorch.model.channels.base import Channel, Fading, SmoothFading
from aoitorch.model.tensors import exact
from aoitorch.settings import Real, per_source

KFactor = Annotated[Real, Field(ge=-60, le=30)]


@dataclass(frozen=True)
class RicianFading(SmoothFading):
    """2(K + 1)·z is noncentral χ² with 2 degrees of freedom and noncentrality 2K."""

    k: float  # linear

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        path = torch.randn(
            (2, *shape), generator=generator, device=generator.device, dtype=torch.float32
        )
        path[0] += math.sqrt(2 * self.k)
        return path.square_().sum(0) / (2 * (self.k + 1))

    def survival(self, gain: Tensor) -> Tensor:
        scaled = 2 * (self.k + 1) * gain.clamp(max=1e3)
        return 1 - exact(special.chndtr(scaled.numpy(), 2, 2 * self.k))

    def density(self, gain: Tensor) -> Tensor:
        scaled, sight = ((self.k + 1) * gain).sqrt(), math.sqrt(self.k)
        bessel: Tensor = torch.special.i0e(2 * sight * scaled)
        return (self.k + 1) * torch.exp(-((scaled - sight) ** 2)) * bessel

    def quantile(self, probability: Tensor) -> Tensor:
        return exact(special.chndtrix(probability.numpy(), 2, 2 * self.k)) / (2 * (self.k + 1))


class Rician(Channel):
    """Rician fading: a line of sight, and scattered paths."""

    name: str = "rician"
    k_factor_db: KFactor | tuple[KFactor, ...] = Field(
        default=6.0, description="dB from -60 to 30, one value or one for each source"
    )
    """The power of the line of sight, relative to that of the scattered paths."""

    def fadings(self, sources: int) -> tuple[Fading, ...]:
        factors = per_source(self.k_factor_db, sources, "channel.k_factor_db")
        return tuple(RicianFading(10 ** (factor / 10)) for factor in factors)
