"""What the sources do in one slot."""

from typing import NamedTuple

import torch
from torch import Tensor


class Choice(NamedTuple):
    """An action in terms of levels, as solvers and agents pick it."""

    level: Tensor  # [..., N] long, from 0 (strongest) to K − 1 (idle)
    order: Tensor  # [..., N] long, the sources from 0, first decoded first
    # How the slot is divided. [...] bool: whether the transmitting sources share it equally.
    # With several subchannels, [..., N] long: each source's subchannel, from 0.
    split: Tensor

    def take(self, index: Tensor | slice) -> "Choice":
        return Choice(self.level[index], self.order[index], self.split[index])


class Transmission(NamedTuple):
    """An action in physical terms, as policies store it and the channel receives it."""

    power: Tensor  # [..., N] slot-average transmit power, linear, noise power 1; 0 is idle
    order: Tensor  # as in Choice
    split: Tensor

    @classmethod
    def of(cls, power: Tensor) -> "Transmission":
        """These powers, with the sources decoded in their own order."""
        order = torch.arange(power.shape[-1], device=power.device).expand(power.shape)
        return cls(power, order, power.new_zeros(power.shape[:-1], dtype=torch.bool))

    def take(self, index: Tensor | slice) -> "Transmission":
        return Transmission(self.power[index], self.order[index], self.split[index])

    def to(self, device: torch.device, dtype: torch.dtype) -> "Transmission":
        return Transmission(
            self.power.to(dtype).to(device), self.order.to(device), self.split.to(device)
        )
