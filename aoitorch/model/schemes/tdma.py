"""Time division: at most one source transmits, in the whole slot."""

from collections.abc import Iterator

import torch
from torch import Tensor

from aoitorch.model import sic
from aoitorch.model.action import Choice, Transmission
from aoitorch.model.schemes.base import Scheme


class Tdma(Scheme):
    name: str = "tdma"

    def admit(self, active: Tensor, choice: Choice) -> tuple[Tensor, Choice]:
        """Of several requests, the first in the order gets the slot."""
        first = active.gather(-1, choice.order).byte().argmax(-1, keepdim=True)
        granted = torch.zeros_like(active).scatter_(-1, choice.order.gather(-1, first), True)
        return active & granted, choice

    def required_snr(self, rate: float, action: Transmission) -> Tensor:
        return action.power.new_full((1,), sic.sinr_threshold(rate))

    def patterns(self, sources: int) -> Iterator[tuple[tuple[int, ...], bool]]:
        return (((source,), False) for source in range(sources))

    def fixed_power_rules(self, budgets: Tensor, mean_snr: Tensor) -> Iterator[Transmission]:
        """Sources cannot all send in every slot, so a random one sends N times its budget."""
        yield Transmission.of(torch.diag(budgets * len(budgets)))
