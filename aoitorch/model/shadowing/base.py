"""What every kind of shadowing provides."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from aoitorch.model.channels import Fading
from aoitorch.model.tensors import exact
from aoitorch.settings import Named

MOST_STATES = 64


@dataclass(frozen=True)
class ShadowChain:
    """One source's irreducible Markov chain of Q ≥ 2 shadowing states."""

    gains: tuple[float, ...]  # G [Q], linear
    transitions: tuple[tuple[float, ...], ...]  # [Q, Q]
    # If one draw decides both the slot's gain and the next state: that gain's distribution for
    # each [state][next state], in place of the channel's fading.
    fadings: tuple[tuple[Fading, ...], ...] = ()

    @cached_property
    def stationary(self) -> Tensor:
        """The long-run share [Q] of each state."""
        moves = exact(self.transitions)
        balance = torch.diag(torch.ones_like(moves[0])) - moves.T + 1
        shares: Tensor = torch.linalg.solve(balance, torch.ones_like(moves[0]))
        return shares.clamp(min=0)

    def thresholds(self, fading: Fading, levels: int) -> list[Tensor]:
        """For each state, the gains at which its quantile levels just decode."""
        plain = fading.thresholds(levels)
        return [gain * plain for gain in self.gains]

    def sample(self, state: Tensor, following: Tensor, generator: torch.Generator) -> Tensor:
        """Float32 draws from `fadings`, for states and next states of any one shape."""
        draws = [one.sample(state.shape, generator) for row in self.fadings for one in row]
        pair = (state * len(self.gains) + following).long()
        return torch.stack(draws).gather(0, pair[None])[0]

    def after_gain_change(self, factor: float) -> "ShadowChain":
        """The chain when the mean gain is multiplied by `factor`, unknown to the scheduler."""
        return self

    def fit_record(self) -> dict[str, Any]:
        """For result files: what was found, if the chain was fitted to data."""
        return {}


class Shadowing(Named):
    """The `shadowing` config group."""

    group: ClassVar[str] = "shadowing"
    package: ClassVar[str] = "aoitorch.model.shadowing"

    @abstractmethod
    def chains(
        self, fadings: Sequence[Fading], assumed: Sequence[Fading]
    ) -> tuple[ShadowChain, ...]:
        """One chain for all sources, one for each (all of one size), or none.

        `fadings` are the sources' true distributions, and `assumed` those that the levels are for.
        """

    def stored(self, chains: Sequence[ShadowChain]) -> Self:
        """The settings for a run's folder, which give these chains again without any fitting."""
        return self
