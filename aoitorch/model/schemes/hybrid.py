"""Each slot is either a noma slot, or split equally among the sources that transmit."""

import itertools
from collections.abc import Iterator, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from aoitorch.model import orthogonal
from aoitorch.model.action import Transmission
from aoitorch.model.channels import Fading
from aoitorch.model.schemes.base import Pattern, Scheme
from aoitorch.model.schemes.superposing import Superposing
from aoitorch.model.tensors import CPU


class Hybrid(Superposing):
    """In each slot, the sources either superpose or split the slot."""

    name: str = "hybrid"
    may_split: ClassVar[bool] = True

    def slot_share(self, action: Transmission) -> Tensor:
        return (1 / self._parts(action).to(action.power.dtype)).expand_as(action.power)

    @staticmethod
    def _parts(action: Transmission) -> Tensor:
        """Into how many parts [..., 1] the slot is cut."""
        return ((action.power > 0).sum(-1) * action.split).clamp(min=1)[..., None]

    def required_snr(self, rate: float, action: Transmission) -> Tensor:
        power = action.power
        parts = torch.arange(1, power.shape[-1] + 1, dtype=torch.float64, device=CPU)
        by_parts = orthogonal.required_snr(rate, 1 / parts).to(power.dtype).to(power.device)
        apart = by_parts[self._parts(action) - 1]
        return torch.where(action.split[..., None], apart, super().required_snr(rate, action))

    def decode(self, rate: float, action: Transmission, received: Tensor) -> Tensor:
        apart = Scheme.decode(self, rate, action, received)
        return torch.where(action.split[..., None], apart, super().decode(rate, action, received))

    def outcome_probabilities(
        self, rate: float, action: Transmission, mean_snr: Tensor, fadings: Sequence[Fading]
    ) -> Tensor:
        outcomes = Scheme.outcome_probabilities(self, rate, action, mean_snr, fadings)
        if (whole := ~action.split).any():
            outcomes[whole] = super().outcome_probabilities(
                rate, action.take(whole), mean_snr[whole], fadings
            )
        return outcomes

    def patterns(self, sources: int) -> Iterator[Pattern]:
        yield from super().patterns(sources)
        for size in range(2, sources + 1):
            yield from ((one, True) for one in itertools.combinations(range(sources), size))

    def count_choices(self, sources: int, levels: int) -> int:
        splits = int(levels**sources) - 1 - sources * (levels - 1)
        return super().count_choices(sources, levels) + splits

    def fixed_power_rules(self, budgets: Tensor, mean_snr: Tensor) -> Iterator[Transmission]:
        yield from super().fixed_power_rules(budgets, mean_snr)
        rule = Transmission.of(budgets[None])
        yield rule._replace(split=~rule.split)
