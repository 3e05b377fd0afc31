"""A source's state, and how tables number the states."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from aoitorch.errors import TooLargeError

SLOT_AGE_OFFSET = 0.5  # a slot that starts at age Δ has mean age Δ + ½
_MOST_LISTED = 2**28  # numbers in each part of a list of joint states: 2 GB


class AgeState(tuple[Tensor, ...]):
    """Integer tensors [..., N]: `round`, `age`, and under shadowing also `shadow`.

    It is a pair without shadowing and a triple with it, so `AgeState(*map(f, state))` suits both.
    """

    __slots__ = ()

    def __new__(cls, round: Tensor, age: Tensor, shadow: Tensor | None = None) -> Self:
        return super().__new__(cls, (round, age) if shadow is None else (round, age, shadow))

    def __getnewargs__(self) -> tuple[Tensor, ...]:
        return tuple(self)

    @property
    def round(self) -> Tensor:
        """m, the age in slots of the update that the source holds; 0 if it holds none."""
        return self[0]

    @property
    def age(self) -> Tensor:
        """Δ ≥ m, the age in slots of the receiver's newest update."""
        return self[1]

    @property
    def shadow(self) -> Tensor | None:
        """q, the shadowing state, from 0."""
        return self[2] if len(self) > 2 else None

    @property
    def _fields(self) -> tuple[str, ...]:
        return ("round", "age", "shadow")[: len(self)]

    def _asdict(self) -> dict[str, Tensor]:
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **changes: Tensor) -> Self:
        return type(self)(**self._asdict() | changes)


@dataclass(frozen=True)
class StateGrid:
    """The states that a table tells apart. Older ages and rounds count as the last one listed.

    One source's states are numbered by shadowing state, then round (0 last), then age.
    """

    max_rounds: int
    max_age: int
    may_be_empty: bool = field(default=False, kw_only=True)  # whether round 0 occurs
    shadows: int = field(default=1, kw_only=True)  # Q

    @property
    def grid(self) -> "StateGrid":
        """The numbering alone, without any law of motion."""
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

    def covers(self, other: "StateGrid") -> bool:
        """Whether a table on this grid can act in the states of `other`."""
        alike = (self.may_be_empty, self.shadows) == (other.may_be_empty, other.shadows)
        return alike and (self.may_be_empty or self.max_rounds == other.max_rounds)

    def capped(self, max_age: int) -> Self:
        """This grid, with ages told apart only up to `max_age`."""
        if max_age >= self.max_age:
            return self
        # A waiting update's age may be cut off like Δ. Rounds repeat, so all of them are needed.
        max_age = max(max_age, 2 if self.may_be_empty else self.max_rounds)
        return replace(self, max_age=max_age, max_rounds=min(self.max_rounds, max_age))

    def count(self, sources: int = 1) -> int:
        """The number of joint states of that many sources."""
        rounds = self.max_rounds
        own = (rounds + self.may_be_empty) * self.max_age - rounds * (rounds - 1) // 2
        return int((own * self.shadows) ** sources)

    def index(self, state: AgeState) -> Tensor:
        """Each source's state number [..., N]."""
        rounds = self.max_rounds
        earlier = state.round.long() - 1
        earlier = earlier.clamp_(max=rounds - 1) if self.may_be_empty else earlier
        number = earlier * self.max_age - ((earlier * (earlier + 1)) >> 1)
        if self.may_be_empty:
            number.masked_fill_(earlier < 0, self.count() // self.shadows - self.max_age)
        if state.shadow is not None:
            number += state.shadow * (self.count() // self.shadows)
        return number + state.age.clamp(max=self.max_age) - 1

    def joint_index(self, state: AgeState) -> Tensor:
        """The joint state number [...]; the first source is the most significant digit."""
        return from_digits(self.index(state), self.count())

    def states(self, sources: int, device: torch.device) -> AgeState:
        """All joint states [S, sources], in `joint_index` order. (1, 1) comes first."""
        if self.count(sources) * sources > _MOST_LISTED:
            raise TooLargeError(
                f"{sources} sources with {self.count()} states each are too large to list jointly: "
                "lower system.sources or the age cap, or give each source a table of its own"
            )
        own = torch.triu_indices(self.max_rounds, self.max_age, device=device) + 1
        if self.may_be_empty:
            age = torch.arange(1, self.max_age + 1, device=device)
            own = torch.cat([own, torch.stack([0 * age, age])], dim=1)
        if self.shadows > 1:
            shadow = torch.arange(self.shadows, device=device).repeat_interleave(own.shape[1])
            own = torch.cat([own.repeat(1, self.shadows), shadow[None]])
        return AgeState(*own[:, all_digits(self.count(), sources, device)])

    @property
    def context_count(self) -> int:
        """A source's context is all that its action's effect depends on: q, and whether m = 0."""
        return self.shadows * (1 + self.may_be_empty)

    def context(self, state: AgeState) -> Tensor:
        """Each source's context number [..., N]."""
        shadow = 0 if state.shadow is None else state.shadow
        return (state.round == 0).long() * self.shadows + shadow

    def contexts(self, sources: int, device: torch.device) -> AgeState:
        """One state [C, sources] in each joint context, numbered like joint states."""
        number = all_digits(self.context_count, sources, device)
        shadow = number % self.shadows if self.shadows > 1 else None
        return AgeState(1 - number // self.shadows, torch.ones_like(number), shadow)


def all_digits(base: int, sources: int, device: torch.device) -> Tensor:
    """Every way [base^sources, sources] to give each source a digit, in counting order."""
    return torch.cartesian_prod(*[torch.arange(base, device=device)] * sources).view(-1, sources)


def from_digits(digits: Tensor, base: int) -> Tensor:
    """The row [...] of `all_digits` that holds these digits [..., N]."""
    first, *rest = digits.unbind(-1)
    for digit in rest:
        first = first * base + digit
    return first


def outcome_bits(sources: int, device: torch.device) -> Tensor:
    """Who is decoded [2^N, N] in each outcome; the first source is the most significant bit."""
    return (torch.arange(2**sources, device=device)[:, None] & bit_values(sources, device)) > 0


def bit_values(sources: int, device: torch.device) -> Tensor:
    """What each source [N] adds to the outcome's number when it is decoded."""
    return 2 ** torch.arange(sources - 1, -1, -1, device=device)
