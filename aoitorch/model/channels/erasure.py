"""The textbook link: a transmission gets through with a fixed probability."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from aoitorch.model.channels.base import TIE_MARGIN, Channel, Fading
from aoitorch.model.tensors import exact, uniform
from aoitorch.settings import Real, per_source

Chance = Annotated[Real, Field(ge=1e-4, le=1)]


@dataclass(frozen=True)
class ErasureFading(Fading):
    """A gain of 1 with the chance `success`, and otherwise 0. It has one level."""

    success: float
    has_gains: ClassVar[bool] = False

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return (uniform(shape, generator) < self.success).float()

    def survival(self, gain: Tensor) -> Tensor:
        return exact(gain * TIE_MARGIN <= 1) * self.success + exact(gain <= 0) * (1 - self.success)

    def thresholds(self, levels: int) -> Tensor:
        return exact([1.0])

    def tail_nodes(self, floor: Tensor, most: int) -> tuple[Tensor, Tensor]:
        gain = exact([0.0, 1.0]).expand(*floor.shape, 2)
        above = gain >= floor[..., None] * TIE_MARGIN
        return gain, exact([1 - self.success, self.success]) * above


class Erasure(Channel):
    """A link that delivers with a fixed chance, whatever the power."""

    name: str = "erasure"
    success: Chance | tuple[Chance, ...] = Field(
        default=0.5,
        description="the chance that a transmission decodes, from 1e-4 to 1, one value or one "
        "for each source",
    )
    """How reliable each source's link is."""

    def fadings(self, sources: int) -> tuple[Fading, ...]:
        return tuple(map(ErasureFading, per_source(self.success, sources, "channel.success")))
