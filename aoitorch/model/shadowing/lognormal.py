"""Log-normal shadowing: Rouwenhorst's chain for an AR(1) process in dB."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from pydantic import Field

from aoitorch.model.channels import Fading
from aoitorch.model.shadowing.base import MOST_STATES, ShadowChain, Shadowing
from aoitorch.settings import Real, Whole


class Lognormal(Shadowing):
    """A Markov chain that approximates correlated log-normal shadowing."""

    name: str = "lognormal"
    sigma_db: Real = Field(
        default=6.0, ge=0, le=20, description="the gain's standard deviation, 0 to 20 dB"
    )
    """How deep the shadowing is."""
    correlation: Real = Field(
        default=0.9,
        ge=-0.9999,
        le=0.9999,
        description="the gain's correlation from one slot to the next, -0.9999 to 0.9999",
    )
    """How slowly it changes."""
    states: Whole = Field(
        default=5, ge=2, le=MOST_STATES, description=f"the number of gains, 2 to {MOST_STATES}"
    )
    """The size of the chain."""

    def chains(
        self, fadings: Sequence[Fading], assumed: Sequence[Fading]
    ) -> tuple[ShadowChain, ...]:
        """The state counts the heads among Q − 1 coins, each kept with the chance (1 + ρ)/2."""
        coins, kept = self.states - 1, (1 + self.correlation) / 2
        tail, head = np.array([kept, 1 - kept]), np.array([1 - kept, kept])
        rows = (
            reduce(np.convolve, [head] * heads + [tail] * (coins - heads))
            for heads in range(self.states)
        )
        decibels = np.linspace(-1, 1, self.states) * self.sigma_db * math.sqrt(coins)
        gains = tuple((10 ** (decibels / 10)).tolist())
        return (ShadowChain(gains, tuple(tuple(row.tolist()) for row in rows)),)
