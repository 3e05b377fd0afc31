"""The states of a source that has an age, and how tables number them."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from aoitorch.model.states import Grid, State
from aoitorch.model.tensors import lookup

SLOT_AGE_OFFSET = 0.5  # a slot that starts at age Δ has mean age Δ + ½


class AgeState(State):
    """Integer tensors [..., N]: `round`, `age`, and under shadowing also `shadow`."""

    __slots__ = ()
    names: ClassVar[tuple[str, ...]] = ("round", "age")

    def __new__(cls, round: Tensor, age: Tensor, shadow: Tensor | None = None) -> Self:
        return super().__new__(cls, round, age, shadow)

    @property
    def can_send(self) -> Tensor:
        return self[0] > 0

    @property
    def round(self) -> Tensor:
        """m, the age in slots of the update that the source holds; 0 if it holds none."""
        return self[0]

    @property
    def age(self) -> Tensor:
        """Δ ≥ m, the age in slots of the receiver's newest update."""
        return self[1]


@dataclass(frozen=True)
class StateGrid(Grid):
    """The ages that a table tells apart. Older ages and rounds count as the last one listed.

    One source's states are numbered by shadowing state, then round (0 last), then age.
    """

    max_rounds: int
    max_age: int
    may_be_empty: bool = field(default=False, kw_only=True)  # whether round 0 occurs
    shadows: int = field(default=1, kw_only=True)  # Q

    @property
    def grid(self) -> "StateGrid":
        return StateGrid.restored(self.payload())

    def payload(self) -> dict[str, Any]:
        names = ("max_rounds", "max_age", "may_be_empty", "shadows")
        return {name: getattr(self, name) for name in names}

    @staticmethod
    def restored(payload: dict[str, Any]) -> "StateGrid":
        """The inverse of `payload`. Files of format 1 have only the first two keys."""
        return StateGrid(
            int(payload["max_rounds"]),
            int(payload["max_age"]),
            may_be_empty=bool(payload.get("may_be_empty", False)),
            shadows=int(payload.get("shadows", 1)),
        )

    def covers(self, other: Grid) -> bool:
        if not isinstance(other, StateGrid):
            return False
        alike = (self.may_be_empty, self.shadows) == (other.may_be_empty, other.shadows)
        return alike and (self.may_be_empty or self.max_rounds == other.max_rounds)

    def capped(self, max_age: int) -> Self:
        if max_age >= self.max_age:
            return self
        # A waiting update's age may be cut off like Δ. Rounds repeat, so all of them are needed.
        max_age = max(max_age, 2 if self.may_be_empty else self.max_rounds)
        return replace(self, max_age=max_age, max_rounds=min(self.max_rounds, max_age))

    def count(self, sources: int = 1) -> int:
        rounds = self.max_rounds
        own = (rounds + self.may_be_empty) * self.max_age - rounds * (rounds - 1) // 2
        return int((own * self.shadows) ** sources)

    def index(self, state: State) -> Tensor:
        rounds, round_ = self.max_rounds, state.round
        starts = _round_starts(rounds, self.max_age, round_.device)
        number = lookup(starts, round_.clamp(max=rounds).long())
        if state.shadow is not None:
            number.add_(state.shadow, alpha=self.count() // self.shadows)
        return number + state.age.clamp(max=self.max_age)

    def _own_states(self, device: torch.device) -> State:
        own = torch.triu_indices(self.max_rounds, self.max_age, device=device) + 1
        if self.may_be_empty:
            age = torch.arange(1, self.max_age + 1, device=device)
            own = torch.cat([own, torch.stack([0 * age, age])], dim=1)
        return AgeState(*own)

    def _typical(self, room: Tensor, context: Tensor) -> State:
        return AgeState(room, torch.ones_like(room))


@lru_cache(maxsize=64)
def _round_starts(rounds: int, ages: int, device: torch.device) -> Tensor:
    """For each round from 0, what a state's number exceeds its age by."""
    earlier = torch.arange(-1, rounds, device=device)
    starts = earlier * ages - earlier * (earlier + 1) // 2
    return starts.where(earlier >= 0, rounds * ages - rounds * (rounds - 1) // 2) - 1
