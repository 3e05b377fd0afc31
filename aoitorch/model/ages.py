"""How a source's round and age move from slot to slot, and how its states are numbered."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

SLOT_AGE_OFFSET = 0.5  # a slot that starts at age Δ has mean age Δ + ½


class AgeState(NamedTuple):
    """Integer tensors [..., N]: the round m in 1..M, and the age Δ ≥ m in slots."""

    round: Tensor
    age: Tensor


@dataclass(frozen=True)
class AgeRule:
    max_rounds: int
    max_age: int
    overflow: Literal["saturate", "wrap"] = "saturate"

    def advance(self, state: AgeState, decoded: Tensor) -> AgeState:
        """Decoded: (1, m). Otherwise: (m mod M + 1, Δ + 1), subject to the overflow rule."""
        # Masks are multiplied in: on a CPU that is several times faster than torch.where.
        won = decoded.to(state.age.dtype)
        lost = 1 - won
        if self.overflow == "wrap":
            lost = lost * (self.max_age - state.age).clamp_(max=1)
        retried = (self.max_rounds - state.round).clamp_(max=1).mul_(lost)
        age = state.age.clamp(max=self.max_age - 1).mul_(lost).addcmul_(state.round - 1, won)
        return AgeState(retried.mul_(state.round).add_(1), age.add_(1))

    def capped(self, max_age: int) -> "AgeRule":
        """This rule as seen by a table that tells ages apart only up to `max_age`."""
        if max_age >= self.max_age:
            return self
        return replace(self, max_age=max(max_age, self.max_rounds), overflow="saturate")

    def count(self, sources: int = 1) -> int:
        """The number of joint states of that many sources."""
        rounds = self.max_rounds
        return int((rounds * self.max_age - rounds * (rounds - 1) // 2) ** sources)

    def index(self, state: AgeState) -> Tensor:
        """Each source's state number [..., N], by round, then age. Older ages count as the cap."""
        earlier = state.round.long() - 1
        skipped = (earlier * (earlier + 1)) >> 1
        return earlier * self.max_age - skipped + state.age.clamp(max=self.max_age) - 1

    def joint_index(self, state: AgeState) -> Tensor:
        """The joint state number [...]; the first source is the most significant digit."""
        first, *rest = self.index(state).unbind(-1)
        for digit in rest:
            first = first * self.count() + digit
        return first

    def states(self, sources: int, device: torch.device) -> AgeState:
        """All joint states [S, sources], in `joint_index` order. The start state comes first."""
        pairs = torch.triu_indices(self.max_rounds, self.max_age, device=device) + 1
        digits = torch.cartesian_prod(*[torch.arange(self.count(), device=device)] * sources)
        digits = digits.view(-1, sources)
        return AgeState(pairs[0][digits], pairs[1][digits])

    def successors(self, sources: int, device: torch.device) -> Tensor:
        """The next joint state [S, 2^N] after each outcome of `outcome_bits`."""
        single = self.states(1, device)
        after = [self.advance(single, torch.full_like(single.age, bit)) for bit in (0, 1)]
        step = torch.cat([self.index(state) for state in after], dim=1)
        table = step
        for _ in range(sources - 1):
            table = table[:, None, :, None] * self.count() + step[None, :, None, :]
            table = table.flatten(0, 1).flatten(1)
        return table


def outcome_bits(sources: int, device: torch.device) -> Tensor:
    """Who is decoded [2^N, N] in each outcome; the first source is the most significant bit."""
    return (torch.arange(2**sources, device=device)[:, None] & bit_values(sources, device)) > 0


def bit_values(sources: int, device: torch.device) -> Tensor:
    """What each source [N] adds to the outcome's number when it is decoded."""
    return 2 ** torch.arange(sources - 1, -1, -1, device=device)
