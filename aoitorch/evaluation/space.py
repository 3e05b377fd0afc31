"""The joint states of a few sources, and what a Markov chain on them provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from aoitorch.errors import TooLargeError
from aoitorch.model.ages import from_digits
from aoitorch.model.process import Process
from aoitorch.model.tensors import CPU, exact

# Each slot restarts from the start state with this probability. Periodic and multichain policies
# then have one stationary distribution, which tends to the time average from the start state.
RESTART = 1e-10
MOST_TRANSITIONS = 16_000_000  # states × events
_MOST_STATES_BY_CHANCE = 700_000  # their equations are solved on all states, which is slower

Matrix = Any  # a SciPy sparse array


def fits(ages: Process, sources: int) -> bool:
    """Whether the joint states can be listed."""
    if sources > 24 or ages.count(sources) * ages.event_count(sources) > MOST_TRANSITIONS:
        return False
    return not ages.by_chance or ages.count(sources) <= _MOST_STATES_BY_CHANCE


class StateSpace:
    """The S joint states, and where each of the E events and then chance take them."""

    def __init__(self, ages: Process, sources: int) -> None:
        if not fits(ages, sources):
            raise TooLargeError(
                f"{sources} sources with ages up to {ages.max_age} have too many joint states to "
                "list: lower system.sources, system.max_age or system.max_rounds"
            )
        self.ages, self.sources = ages, sources
        self.states = ages.states(sources, CPU)
        self.successors = ages.successors(sources, CPU)
        self.size = ages.count(sources)

    @cached_property
    def context(self) -> Tensor:
        """Each state's joint context [S]."""
        return from_digits(self.ages.context(self.states), self.ages.context_count)

    @cached_property
    def start(self) -> Tensor:
        """The distribution [S] of the first state."""
        return reduce(torch.kron, map(self.ages.start, range(self.sources)))

    @cached_property
    def chance(self) -> list[Matrix]:
        """For each source, the matrix by which chance moves it; none if chance plays no part."""
        if not self.ages.by_chance:
            return []
        from scipy import sparse  # slow to import, and the paper's model never gets here

        found = []
        for target, chance in map(self.ages.branches, range(self.sources)):
            starts = np.arange(0, target.numel() + 1, target.shape[1])
            entries = chance.flatten().numpy(), target.flatten().numpy(), starts
            found.append(sparse.csr_array(entries, shape=(len(target), len(target))))
        return found

    def following(self, values: Tensor) -> Tensor:
        """The expected value [S, E] of the next state, after each event."""
        return by_source(self.chance, values).take(self.successors)


def by_source(matrices: Sequence[Matrix], vector: Tensor) -> Tensor:
    """The Kronecker product of one matrix for each source, times a vector over joint states."""
    array = vector.numpy()
    for matrix in matrices:  # each turn moves the first source's axis to the end
        array = (matrix @ array.reshape(matrix.shape[1], -1)).T
    return exact(array.reshape(-1)) if matrices else vector


@lru_cache(maxsize=3)
def state_space(ages: Process, sources: int) -> StateSpace:
    return StateSpace(ages, sources)


class Chain(ABC):
    """The Markov chain with these event probabilities [S, E] in each state.

    Rows that sum to λ < 1 make `values` the λ-discounted values, up to a constant.
    """

    def __init__(self, space: StateSpace, outcomes: Tensor) -> None:
        self.space, self.outcomes = space, outcomes

    @cached_property
    @abstractmethod
    def occupancy(self) -> Tensor:
        """The long-run share of slots [S] spent in each state, from the start state."""

    @abstractmethod
    def values(self, cost: Tensor) -> tuple[float, Tensor]:
        """The mean cost g and relative values h [S] with g + h = cost + P·h."""
