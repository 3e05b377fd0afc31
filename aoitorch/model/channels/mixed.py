"""A different kind of channel for each source."""

from pathlib import Path
from typing import Annotated, Self

import torch
from pydantic import BeforeValidator, Field, SerializeAsAny
from torch import Tensor

from aoitorch.model.channels.base import Channel, Fading
from aoitorch.settings import per_source

AnyChannel = Annotated[SerializeAsAny[Channel], BeforeValidator(Channel.parse)]


class Mixed(Channel):
    """A different kind of channel for each source."""

    name: str = "mixed"
    each: tuple[AnyChannel, ...] = Field(
        description="one channel for each source, such as [rayleigh,{name:rician,k_factor_db:6}]"
    )
    """The sources' channels, in order."""

    def fadings(self, sources: int) -> tuple[Fading, ...]:
        channels: tuple[Channel, ...] = per_source(self.each, sources, "channel.each")
        return tuple(channel.fadings(1)[0] for channel in channels)

    def mean_gains(self, sources: int) -> Tensor:
        channels: tuple[Channel, ...] = per_source(self.each, sources, "channel.each")
        return super().mean_gains(sources) * torch.cat([one.mean_gains(1) for one in channels])

    def stored_in(self, folder: Path, stem: str, sources: int) -> Self:
        each = [one.stored_in(folder, f"{stem}-{n + 1}", 1) for n, one in enumerate(self.each)]
        return self.replace(each=each)

    def restored_from(self, folder: Path) -> Self:
        return self.replace(each=[channel.restored_from(folder) for channel in self.each])
