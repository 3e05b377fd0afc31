"""An index policy for many sources: the one with the most to gain gets the slot."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeState
from aoitorch.model.process import Process
from aoitorch.model.tensors import lookup
from aoitorch.policies.base import Policy


def highest_bidder(bids: Tensor) -> Tensor:
    """A mask [..., N] of the source with the highest bid, if that is positive."""
    winner = bids.argmax(-1, keepdim=True)
    return torch.zeros_like(bids, dtype=torch.bool).scatter_(-1, winner, True) & (bids > 0)


@dataclass(frozen=True, eq=False)
class TurnsPolicy(Policy):
    """Each slot draws one of W tables, which give each source's bid and power in its own state."""

    kind: ClassVar[str] = "turns"

    ages: Process
    bid: Tensor  # [W, N, S]
    power: Tensor  # [W, N, S]

    def act(self, state: AgeState, generator: torch.Generator) -> Transmission:
        (width, sources, states), device = self.bid.shape, self.bid.device
        table = torch.randint(width, (len(state.age), 1), generator=generator, device=device)
        entry = (table * sources + torch.arange(sources, device=device)) * states
        entry += self.ages.index(state)
        return Transmission.of(lookup(self.power, entry) * highest_bidder(lookup(self.bid, entry)))

    def suits(self, sources: int, max_rounds: int) -> bool:
        return (self.bid.shape[1], self.ages.max_rounds) == (sources, max_rounds)

    def to(self, device: torch.device) -> Self:
        return type(self)(self.ages, self.bid.float().to(device), self.power.float().to(device))

    def payload(self) -> dict[str, Any]:
        limits = {"max_rounds": self.ages.max_rounds, "max_age": self.ages.max_age}
        return {**limits, "bid": self.bid, "power": self.power}


def restore(payload: dict[str, Any]) -> TurnsPolicy:
    ages = Process(int(payload["max_rounds"]), int(payload["max_age"]))
    bid, power = payload["bid"], payload["power"]
    if not (bid.shape == power.shape == (*bid.shape[:2], ages.count()) and (power >= 0).all()):
        raise ValueError("its tables are inconsistent")
    return TurnsPolicy(ages, bid, power)
