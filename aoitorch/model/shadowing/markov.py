"""A chain that the user lists. With two states it is the Gilbert–Elliott channel."""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from aoitorch.errors import InputError
from aoitorch.model.channels import Fading
from aoitorch.model.shadowing.base import MOST_STATES, ShadowChain, Shadowing
from aoitorch.settings import Real

_ROUNDING = 1e-6  # how far from 1 a typed row may sum, such as three times 0.3333333


class Markov(Shadowing):
    """A Markov chain of gains that you list."""

    name: str = "markov"
    gains_db: tuple[Annotated[Real, Field(ge=-100, le=100)], ...] = Field(
        min_length=2,
        max_length=MOST_STATES,
        description=f"the gains of 2 to {MOST_STATES} states, -100 to 100 dB, such as [-10,3]",
    )
    """The gain in each state."""
    transitions: tuple[tuple[Real, ...], ...] = Field(
        description="a row of probabilities for each state, such as [[0.9,0.1],[0.05,0.95]]"
    )
    """The chances of moving from each state to each, in one slot."""

    @model_validator(mode="after")
    def _check_chain(self) -> Self:
        count = len(self.gains_db)
        if len(self.transitions) != count:
            raise InputError(
                f"shadowing.transitions has {len(self.transitions)} rows: give one for each of "
                f"the {count} states in shadowing.gains_db"
            )
        for number, row in enumerate(self.transitions, start=1):
            if len(row) != count or min(row) < 0:
                raise InputError(
                    f"row {number} of shadowing.transitions is not allowed: give {count} "
                    "probabilities from 0 to 1"
                )
            if abs(sum(row) - 1) > _ROUNDING:
                raise InputError(
                    f"row {number} of shadowing.transitions sums to {sum(row):.8g}: "
                    "make it sum to 1"
                )
        reached = (np.array(self.transitions) > 0) | np.eye(count, dtype=bool)
        reached = np.linalg.matrix_power(reached, count)
        if not reached.all():
            row_number = int(reached.sum(1).argmin())
            raise InputError(
                f"shadowing.transitions is reducible: from row {row_number + 1}, state "
                f"{reached[row_number].argmin() + 1} is never reached; let every state reach all"
            )
        return self

    def chains(
        self, fadings: Sequence[Fading], assumed: Sequence[Fading]
    ) -> tuple[ShadowChain, ...]:
        rows = tuple(tuple(chance / sum(row) for chance in row) for row in self.transitions)
        return (ShadowChain(tuple(10 ** (gain / 10) for gain in self.gains_db), rows),)
