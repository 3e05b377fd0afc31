"""Sources that superpose, and a receiver that decodes them one after another."""

import itertools
from collections.abc import Iterator, Sequence
from typing import ClassVar, Literal

import torch
from pydantic import Field
from torch import Tensor

from aoitorch.errors import InputError
from aoitorch.model import sic, sic_odds
from aoitorch.model.action import Choice, Transmission
from aoitorch.model.channels import Fading
from aoitorch.model.schemes.base import Pattern, Scheme
from aoitorch.settings import Whole

MOST_SOURCES_FOR_ALL_ORDERS = 6


class Superposing(Scheme):
    """One queue in the whole slot: what noma and hybrid have in common."""

    superposes: ClassVar[bool] = True
    limited_by_patterns: ClassVar[bool] = False

    link: Literal["sinr", "threshold"] = Field(default="sinr", description="sinr or threshold")
    """What decodes: the SINR under the drawn gains, or the paper's gain threshold."""
    order: Literal["optimal", "adaptive"] | tuple[Whole, ...] = Field(
        default="optimal",
        description="optimal, adaptive, or the sources in decoding order, such as [2,1]",
    )
    """The decoding order: the policy's choice, the receiver's once it sees the gains, or fixed."""

    def check(self, sources: int) -> None:
        if isinstance(self.order, tuple) and sorted(self.order) != list(range(1, sources + 1)):
            raise InputError(
                f"scheme.order={list(self.order)} is not allowed: "
                f"list each source from 1 to {sources} once, or use optimal or adaptive"
            )
        if self.order == "adaptive" and self.link != "sinr":
            raise InputError("scheme.order=adaptive needs scheme.link=sinr")

    @property
    def fixed_order(self) -> tuple[int, ...] | None:
        return None if isinstance(self.order, str) else tuple(n - 1 for n in self.order)

    def admit(self, active: Tensor, choice: Choice) -> tuple[Tensor, Choice]:
        if self.fixed_order is None:
            return active, choice
        order = choice.order.new_tensor(self.fixed_order).expand(active.shape)
        return active, choice._replace(order=order)

    def required_snr(self, rate: float, action: Transmission) -> Tensor:
        return sic.required_snr(rate, action.power.bool(), action.order, action.power.dtype)

    def most_required_snr(self, rate: float, like: Tensor) -> Tensor:
        return super().most_required_snr(rate, like).amax(0, keepdim=True)

    def decode(self, rate: float, action: Transmission, received: Tensor) -> Tensor:
        # If any source can be decoded next, the strongest can: all need the same SINR.
        adaptive = self.order == "adaptive"
        order = received.argsort(dim=-1, descending=True) if adaptive else action.order
        return sic.decode(rate, action.power, received, order, self.link)

    def outcome_probabilities(
        self, rate: float, action: Transmission, mean_snr: Tensor, fadings: Sequence[Fading]
    ) -> Tensor:
        if self.order == "adaptive":
            return sic_odds.adaptive_outcomes(rate, mean_snr, fadings)
        return sic_odds.ordered_outcomes(rate, mean_snr, action.order, fadings, self.link)

    def caveats(self, fadings: Sequence[Fading]) -> list[str]:
        coarse = (
            "on these channels the decoding probabilities of superposed sources are only accurate "
            "to about 1e-3, and so is the AoI: check it with evaluate"
        )
        return [coarse] if self.link == "sinr" and sic_odds.is_coarse(fadings) else []

    def patterns(self, sources: int) -> Iterator[Pattern]:
        for size in range(1, sources + 1):
            if self.fixed_order is None:
                yield from ((one, False) for one in itertools.permutations(range(sources), size))
            else:
                yield from ((one, False) for one in itertools.combinations(self.fixed_order, size))

    def count_choices(self, sources: int, levels: int) -> int:
        if self.fixed_order is not None:
            return int(levels**sources)
        count = 1  # Σ_k N!/(N − k)!·(K − 1)^k, by Horner's rule
        for remaining in range(1, sources + 1):
            count = 1 + count * remaining * (levels - 1)
        return count

    def fixed_power_rules(self, budgets: Tensor, mean_snr: Tensor) -> Iterator[Transmission]:
        """Every constant order for a few sources; beyond that, the strongest source first."""
        orders: Sequence[Sequence[int]]
        if self.fixed_order is not None:
            orders = [self.fixed_order]
        elif len(budgets) <= MOST_SOURCES_FOR_ALL_ORDERS and self.order == "optimal":
            orders = list(itertools.permutations(range(len(budgets))))
        else:
            orders = [mean_snr.argsort(descending=True, stable=True).tolist()]
        rule = Transmission.of(budgets[None])
        for order in orders:
            yield rule._replace(order=torch.tensor([order], device=budgets.device))
