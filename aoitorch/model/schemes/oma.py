"""Orthogonal access: each source owns a constant share of every slot."""

import itertools
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Annotated, Literal, Self

import torch
from pydantic import Field
from torch import Tensor

from aoitorch.errors import InputError
from aoitorch.model import orthogonal
from aoitorch.model.action import Transmission
from aoitorch.model.schemes.base import Pattern, SeparableScheme
from aoitorch.model.tensors import exact
from aoitorch.settings import Real, per_source


@lru_cache(maxsize=64)
def _required_snr(
    rate: float, shares: tuple[float, ...], device: torch.device, dtype: torch.dtype
) -> Tensor:
    return orthogonal.required_snr(rate, exact(shares)).to(dtype).to(device)


class Oma(SeparableScheme):
    """Each source has its own share of every slot."""

    name: str = "oma"
    shares: Literal["equal", "optimal"] | tuple[Annotated[Real, Field(gt=0, le=1)], ...] = Field(
        default="equal",
        description="equal, optimal, or a list of positive shares that sum to at most 1",
    )
    """Each source's share of the slot."""
    budget: Literal["energy", "paper"] = Field(default="energy", description="energy or paper")
    """Whether the budget is system.power_db itself, or that over the share as in the paper."""

    def check(self, sources: int) -> None:
        if (total := sum(self.shares_of(sources))) > 1 + 1e-9:
            raise InputError(
                f"scheme.shares sum to {total:.10g}: use positive shares that sum to at most 1"
            )

    @property
    def shares_are_free(self) -> bool:
        return self.shares == "optimal"

    def shares_of(self, sources: int) -> tuple[float, ...]:
        """Free shares stand at equal ones until the solver has chosen them."""
        shares = 1 / sources if isinstance(self.shares, str) else self.shares
        return per_source(shares, sources, "scheme.shares")

    def with_shares(self, shares: Sequence[float]) -> Self:
        return self.model_copy(update={"shares": tuple(shares)})

    def budget_factor(self, share: Tensor) -> Tensor:
        return 1 / share if self.budget == "paper" else torch.ones_like(share)

    def budgets(self, power: Tensor) -> Tensor:
        return power * self.budget_factor(power.new_tensor(self.shares_of(len(power))))

    def slot_share(self, action: Transmission) -> Tensor:
        power = action.power
        return power.new_tensor(self.shares_of(power.shape[-1])).expand_as(power)

    def required_snr(self, rate: float, action: Transmission) -> Tensor:
        power = action.power
        return _required_snr(rate, self.shares_of(power.shape[-1]), power.device, power.dtype)

    def patterns(self, sources: int) -> Iterator[Pattern]:
        for size in range(1, sources + 1):
            for queue in itertools.combinations(range(sources), size):
                yield queue, False

    def count_choices(self, sources: int, levels: int) -> int:
        return int(levels**sources)
