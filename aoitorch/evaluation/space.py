"""The joint states of a few sources, and what a Markov chain on them provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from aoitorch.errors import TooLargeError
from aoitorch.mdp import phases
from aoitorch.model.process import Matrix, Process
from aoitorch.model.states import State, all_digits, from_digits
from aoitorch.model.tensors import CPU, exact

# Each slot restarts from the start state with this probability. Periodic and multichain policies
# then have one stationary distribution, which tends to the time average from the start state.
RESTART = 1e-10
MOST_TRANSITIONS = 16_000_000  # states × events
_MOST_ENTRIES_LISTED = 20_000_000
_MOST_MIXED = 256  # joint shadowing states; more are quicker one source at a time
_MOST_STATES_BY_CHANCE = 1_000_000  # their equations are solved on all states, which is slower


def fits(process: Process, sources: int) -> bool:
    """Whether the joint states can be listed."""
    if sources > 24 or process.count(sources) * process.event_count(sources) > MOST_TRANSITIONS:
        return False
    return not process.by_chance or process.count(sources) <= _MOST_STATES_BY_CHANCE


class StateSpace:
    """The S joint states, and where each of the E events and the exogenous step take them."""

    def __init__(self, process: Process, sources: int) -> None:
        if not fits(process, sources):
            raise TooLargeError(
                f"{sources} sources with {process.count()} states each have too many joint states "
                "to list: lower system.sources"
                + ", system.max_age or system.max_rounds"
                * (process.max_age > 1)
            )
        self.process, self.sources = process, sources
        self.states = process.states(sources, CPU)
        self.successors = process.successors(sources, CPU)
        self.size = process.count(sources)

    @cached_property
    def context(self) -> Tensor:
        """Each state's joint context [S]."""
        return from_digits(self.process.context(self.states), self.process.context_count)

    @cached_property
    def start(self) -> Tensor:
        """The distribution [S] of the first state."""
        return reduce(torch.kron, map(self.process.start, range(self.sources)))

    @cached_property
    def chance(self) -> list[Matrix]:
        """The Kronecker factors of the exogenous step [S′, S], if there is one: two a source."""
        sources = range(self.sources if self.process.by_chance else 0)
        return [factor for source in sources for factor in self.process.exogenous(source)]

    @property
    def post_size(self) -> int:
        """S′, the number of post-decision states."""
        return self.process.post_count(self.sources)

    def number(self, states: State) -> Tensor:
        """The rows [...] that stand for joint states [..., N], with older ages cut off."""
        return self.process.joint_index(states)

    def expected(self, values: Tensor) -> Tensor:
        """The mean [S′] of some values [S] after the exogenous step."""
        return kronecker_product(self.chance, values)

    def dispersed(self, mass: Tensor) -> Tensor:
        """Where that step takes a distribution [S′]: the transpose of `expected`."""
        return kronecker_product(self._chance_transposed, mass)

    @cached_property
    def _chance_transposed(self) -> list[Matrix]:
        return transposed(self.chance)

    def joint_chance(self) -> Matrix:
        """The matrix [S′, S] of `expected`, which only small spaces can afford."""
        return kronecker_matrix(self.chance)

    @cached_property
    def exogenous_entries(self) -> int:
        """Of the matrix `joint_chance`."""
        return math.prod(one if isinstance(one, int) else one.size for one in self.chance)

    @cached_property
    def _listed_chance(self) -> Matrix | None:
        """That matrix, where it is quicker than its factors: with many post-decision states."""
        listed = self.post_size > self.size and self.exogenous_entries <= _MOST_ENTRIES_LISTED
        return self.joint_chance() if listed else None

    def events(self, outcomes: Tensor) -> Matrix:
        """The sparse matrix [S, S′] that has these probabilities [S, E] of the events."""
        from scipy import sparse  # slow to import

        odds = outcomes.numpy()
        taken = np.flatnonzero(odds)
        rows = np.bincount(taken // odds.shape[1], minlength=self.size)
        targets, starts = self.successors.numpy().take(taken), np.append(0, rows.cumsum())
        entries = odds.take(taken), targets.astype(np.int32), starts.astype(np.int32)
        return sparse.csr_array(entries, (self.size, self.post_size))

    def transitions(self, outcomes: Tensor) -> Matrix | None:
        """The whole sparse matrix [S, S] of those events, or None if it is not worth listing."""
        return None if self._listed_chance is None else self.events(outcomes) @ self._listed_chance

    def reachable(self, possible: Tensor) -> Tensor:
        """Which states [S] can follow the start, if only these events [S, E] can happen."""
        if (moves := self.transitions(exact(possible))) is not None:
            return torch.tensor(phases.reached(moves, self.start.nonzero().numpy()), device=CPU)
        reached = frontier = self.start > 0
        while frontier.any():
            mass = self.start.new_zeros(self.post_size)
            mass[self.successors[frontier][possible[frontier]]] = 1
            frontier = (self.dispersed(mass) > 0) & ~reached
            reached = reached | frontier
        return reached

    def following(self, values: Tensor) -> Tensor:
        """The expected value [S, E] of the next state, after each event."""
        return self.expected(values).take(self.successors)


class _ShadowBlocks(NamedTuple):
    """The states again, in blocks that differ only in the shadowing. A few are listed twice."""

    step: Tensor  # [Q^N, Q^N] of the joint shadowing state
    rows: Tensor  # [B] the state at each place
    places: Tensor  # [S] each state's main place
    owners: Tensor  # [B] `rows` at the main places, and S at the others
    copies: Tensor  # the other places


class SortedSpace(StateSpace):
    """For alike sources: one state for all that differ only in which source is which.

    The state that is kept has the sources' own state numbers in rising order. That leaves about
    1/N! of the states.
    """

    def __init__(self, process: Process, sources: int) -> None:
        whole = self._whole = state_space(process, sources)
        self._kept, self._row = _sorted_rows(process.count(), sources)
        self._post_kept, post_row = self._kept, self._row
        if process.post_count() != process.count():
            self._post_kept, post_row = _sorted_rows(process.post_count(), sources)
        self.process, self.sources, self.size = process, sources, len(self._kept)
        self.states = whole.states.take(self._kept)
        self.successors = post_row[whole.successors[self._kept]]

    @property
    def post_size(self) -> int:
        return len(self._post_kept)

    @cached_property
    def start(self) -> Tensor:
        return self._pooled(self._whole.start)

    def _pooled(self, mass: Tensor) -> Tensor:
        return mass.new_zeros(self.size).index_add_(0, self._row, mass)

    def number(self, states: State) -> Tensor:
        return self._row[super().number(states)]

    def expected(self, values: Tensor) -> Tensor:
        if not self.process.by_chance:
            return values
        if blocks := self._blocks:
            mixed = values.index_select(0, blocks.rows).view(-1, len(blocks.step)) @ blocks.step.T
            return mixed.view(-1).index_select(0, blocks.places)
        whole = self._whole.expected(values.index_select(0, self._row))
        return whole.index_select(0, self._post_kept)

    def dispersed(self, mass: Tensor) -> Tensor:
        if blocks := self._blocks:
            placed = torch.nn.functional.pad(mass, (0, 1)).index_select(0, blocks.owners)
            mixed = (placed.view(-1, len(blocks.step)) @ blocks.step).view(-1)
            pooled = mixed.index_select(0, blocks.places)
            return pooled.index_add_(0, blocks.rows[blocks.copies], mixed[blocks.copies])
        placed = mass.new_zeros(self._whole.post_size).index_copy_(0, self._post_kept, mass)
        return self._pooled(self._whole.dispersed(placed))

    @cached_property
    def _blocks(self) -> "_ShadowBlocks | None":
        """Where only shadowing moves by chance, its step needs no list of the unsorted states."""
        process, sources, shadows = self.process, self.sources, self.process.shadows
        step, rest = process.exogenous(0)
        if isinstance(step, int) or not isinstance(rest, int) or shadows**sources > _MOST_MIXED:
            return None
        own = all_digits(rest, sources, CPU)
        own = own[(own.diff(dim=1) >= 0).all(1), None] + all_digits(shadows, sources, CPU) * rest
        rows = self._row[from_digits(own, process.count())].flatten()
        everywhere = torch.arange(len(rows), device=CPU)
        places = rows.new_zeros(self.size).scatter_reduce_(0, rows, everywhere, "amax")
        owners = rows.where(places[rows] == everywhere, self.size)
        copies = (owners == self.size).nonzero()[:, 0]
        step = reduce(torch.kron, [exact(step)] * sources)
        return _ShadowBlocks(step, rows.int(), places.int(), owners.int(), copies)

    def joint_chance(self) -> Matrix:
        from scipy import sparse

        rows = self._whole.joint_chance()[self._post_kept.numpy()]
        entries = rows.data, self._row.numpy()[rows.indices], rows.indptr
        return sparse.csr_array(entries, shape=(self.post_size, self.size))


def _sorted_rows(count: int, sources: int) -> tuple[Tensor, Tensor]:
    """The joint numbers whose digits rise, and for each joint number its place among those."""
    own = all_digits(count, sources, CPU)
    rising = (own.diff(dim=1) >= 0).all(1)
    return rising.nonzero()[:, 0], (rising.cumsum(0) - 1)[from_digits(own.sort(1).values, count)]


def transposed(factors: Sequence[Matrix]) -> list[Matrix]:
    return [one if isinstance(one, int) else one.T for one in factors]


def kronecker_matrix(factors: Sequence[Matrix]) -> Matrix:
    """The Kronecker product of some factors, listed. A whole number stands for an identity."""
    from scipy import sparse  # slow to import

    matrices = (sparse.eye_array(one) if isinstance(one, int) else one for one in factors)
    return sparse.csr_array(reduce(partial(sparse.kron, format="csr"), matrices))


def kronecker_product(factors: Sequence[Matrix], vector: Tensor) -> Tensor:
    """The Kronecker product of some factors times a vector, one axis at a time."""
    array, before = vector.numpy(), 1
    for factor in factors:
        rows, size = (factor, factor) if isinstance(factor, int) else factor.shape
        if isinstance(factor, np.ndarray):
            array = factor @ array.reshape(before, size, -1)
        elif not isinstance(factor, int):
            turned = array.reshape(before, size, -1).swapaxes(0, 1).reshape(size, -1)
            array = (factor @ turned).reshape(rows, before, -1).swapaxes(0, 1)
        before *= rows
    return exact(array.reshape(-1))


@lru_cache(maxsize=2)
def state_space(process: Process, sources: int) -> StateSpace:
    return StateSpace(process, sources)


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

    def moved(self, mass: Tensor) -> Tensor:
        """Where one slot takes a distribution [S]."""
        raise NotImplementedError

    @abstractmethod
    def values(
        self, cost: Tensor, guess: Tensor | None = None, precision: float = 0.0
    ) -> tuple[float, Tensor]:
        """The mean cost g and relative values h [S] with g + h = cost + P·h.

        An iterative method starts from the values `guess`, and may miss by `precision`.
        """
