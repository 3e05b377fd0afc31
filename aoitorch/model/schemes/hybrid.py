"""Each slot is either a noma slot, or split equally among the sources that transmit."""

import itertools
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import ClassVar

import torch
from torch import Tensor

from aoitorch.model import orthogonal
from aoitorch.model.action import Transmission
from aoitorch.model.channels import Fading
from aoitorch.model.channels.base import TIE_MARGIN
from aoitorch.model.schemes.base import Pattern, Scheme
from aoitorch.model.schemes.superposing import Superposing
from aoitorch.model.tensors import CPU, at_least, exact


@lru_cache(maxsize=64)
def _required_by_parts(
    rate: float, sources: int, device: torch.device, dtype: torch.dtype
) -> Tensor:
    """The SNR [N + 1, N] that each source needs in a slot of so many parts; infinite for 0."""
    parts = torch.arange(1, sources + 1, dtype=torch.float64, device=CPU)
    required = torch.cat([exact([torch.inf]), orthogonal.required_snr(rate, 1 / parts)])
    return required.to(dtype).to(device)[:, None].repeat(1, sources)


class Hybrid(Superposing):
    """In each slot, the sources either superpose or split the slot."""

    name: str = "hybrid"
    may_split: ClassVar[bool] = True

    def slot_share(self, action: Transmission) -> Tensor:
        parts = self._parts(action).clamp_(min=1)[..., None]
        return (1 / parts.to(action.power.dtype)).expand_as(action.power)

    @staticmethod
    def _parts(action: Transmission) -> Tensor:
        """Into how many parts [...] the slot is split; 0 if it is whole."""
        return action.power.bool().sum(-1).mul_(action.split)

    def _required_apart(self, rate: float, action: Transmission) -> Tensor:
        """The SNR [..., N] that each source needs in a split slot; infinite in a whole one."""
        power = action.power
        table = _required_by_parts(rate, power.shape[-1], power.device, power.dtype)
        return table.index_select(0, self._parts(action).view(-1)).view(power.shape)

    def required_snr(self, rate: float, action: Transmission) -> Tensor:
        apart = self._required_apart(rate, action)
        return super().required_snr(rate, action).where(at_least(apart, torch.inf), apart)

    def decode(self, rate: float, action: Transmission, received: Tensor) -> Tensor:
        superposed = super().decode(rate, action, received)
        floor = self._required_apart(rate, action).mul_(TIE_MARGIN)
        whole = at_least(floor, torch.inf)
        apart = at_least(received, floor, scratch=floor).bitwise_and_(~whole)
        return superposed.bitwise_and_(whole).bitwise_or_(apart)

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
