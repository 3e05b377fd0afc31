"""The joint states of a few sources, and what a Markov chain on them provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from aoitorch.errors import TooLargeError
from aoitorch.model.ages import AgeState, all_digits, from_digits
from aoitorch.model.process import Process
from aoitorch.model.tensors import CPU, exact

# Each slot restarts from the start state with this probability. Periodic and multichain policies
# then have one stationary distribution, which tends to the time average from the start state.
RESTART = 1e-10
MOST_TRANSITIONS = 16_000_000  # states × events
_MOST_STATES_BY_CHANCE = 1_000_000  # their equations are solved on all states, which is slower

Matrix = Any  # a NumPy or SciPy sparse array; as a Kronecker factor, n is the identity of size n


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
        """The Kronecker factors of the matrix by which chance moves the joint state, if it does.

        Each source has two: a dense one for its shadowing state, and a sparse one for the rest.
        """
        ages, factors = self.ages, []
        if not ages.by_chance:
            return []
        from scipy import sparse  # slow to import, and the paper's model never gets here

        for source in range(self.sources):
            apart = ages.chains and not ages.shadow_in_event
            shadowing = np.array(ages.chain(source).transitions) if apart else ages.shadows
            target, chance = replace(ages, shadows=1, chains=()).branches(source)
            starts = np.arange(0, target.numel() + 1, target.shape[1])
            entries = chance.flatten().numpy(), target.flatten().numpy(), starts
            arrivals = sparse.csr_array(entries, shape=(len(target), len(target)))
            factors += [shadowing, arrivals if target.shape[1] > 1 else len(target)]
        return factors

    def number(self, states: AgeState) -> Tensor:
        """The rows [...] that stand for joint states [..., N], with older ages cut off."""
        return self.ages.joint_index(states)

    def expected(self, values: Tensor) -> Tensor:
        """The mean [S] of some values after chance has acted on each state."""
        return kronecker_product(self.chance, values)

    def dispersed(self, mass: Tensor) -> Tensor:
        """Where chance takes a distribution [S]: the transpose of `expected`."""
        return kronecker_product(self._chance_transposed, mass)

    @cached_property
    def _chance_transposed(self) -> list[Matrix]:
        return transposed(self.chance)

    def joint_chance(self) -> Matrix:
        """The matrix [S, S] of `expected`, which only small spaces can afford."""
        from scipy import sparse

        factors = (sparse.eye_array(one) if isinstance(one, int) else one for one in self.chance)
        return sparse.csr_array(reduce(partial(sparse.kron, format="csr"), factors))

    def following(self, values: Tensor) -> Tensor:
        """The expected value [S, E] of the next state, after each event."""
        return self.expected(values).take(self.successors)


class SortedSpace(StateSpace):
    """For alike sources: one state for all that differ only in which source is which.

    The state that is kept has the sources' own state numbers in rising order. That leaves about
    1/N! of the states.
    """

    def __init__(self, ages: Process, sources: int) -> None:
        whole = self._whole = state_space(ages, sources)
        own = all_digits(ages.count(), sources, CPU)
        rising = (own.diff(dim=1) >= 0).all(1)
        self._kept = rising.nonzero()[:, 0]
        self._row = (rising.cumsum(0) - 1)[from_digits(own.sort(1).values, ages.count())]
        self.ages, self.sources, self.size = ages, sources, len(self._kept)
        self.states = AgeState(*(part[self._kept] for part in whole.states))
        self.successors = self._row[whole.successors[self._kept]]

    @cached_property
    def start(self) -> Tensor:
        return self._pooled(self._whole.start)

    def _pooled(self, mass: Tensor) -> Tensor:
        return mass.new_zeros(self.size).index_add_(0, self._row, mass)

    def number(self, states: AgeState) -> Tensor:
        return self._row[super().number(states)]

    def expected(self, values: Tensor) -> Tensor:
        if not self.ages.by_chance:
            return values
        return self._whole.expected(values.index_select(0, self._row)).index_select(0, self._kept)

    def dispersed(self, mass: Tensor) -> Tensor:
        placed = mass.new_zeros(self._whole.size).index_copy_(0, self._kept, mass)
        return self._pooled(self._whole.dispersed(placed))

    def joint_chance(self) -> Matrix:
        from scipy import sparse

        rows = self._whole.joint_chance()[self._kept.numpy()]
        entries = rows.data, self._row.numpy()[rows.indices], rows.indptr
        return sparse.csr_array(entries, shape=(self.size, self.size))


def transposed(factors: Sequence[Matrix]) -> list[Matrix]:
    return [one if isinstance(one, int) else one.T for one in factors]


def kronecker_product(factors: Sequence[Matrix], vector: Tensor) -> Tensor:
    """The Kronecker product of square factors times a vector, one axis at a time."""
    array, before = vector.numpy(), 1
    for factor in factors:
        size = factor if isinstance(factor, int) else factor.shape[0]
        if isinstance(factor, np.ndarray):
            array = factor @ array.reshape(before, size, -1)
        elif not isinstance(factor, int):
            rows = array.reshape(before, size, -1).swapaxes(0, 1).reshape(size, -1)
            array = (factor @ rows).reshape(size, before, -1).swapaxes(0, 1)
        before *= size
    return exact(array.reshape(-1))


@lru_cache(maxsize=2)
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
    def values(
        self, cost: Tensor, guess: Tensor | None = None, precision: float = 0.0
    ) -> tuple[float, Tensor]:
        """The mean cost g and relative values h [S] with g + h = cost + P·h.

        An iterative method starts from the values `guess`, and may miss by `precision`.
        """
