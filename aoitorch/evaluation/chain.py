"""Exact long-run behaviour of any process under a stationary policy."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from aoitorch.errors import TooLargeError
from aoitorch.evaluation.arrivals import Arrivals, diagonals_of, has_diagonals
from aoitorch.evaluation.renewal import RenewalChain
from aoitorch.evaluation.space import RESTART, Chain, StateSpace
from aoitorch.mdp.krylov import Array, reachable_guess, solve_iteratively
from aoitorch.mdp.phases import reached
from aoitorch.model.age_process import AgeProcess, with_ages
from aoitorch.model.process import Matrix
from aoitorch.model.tensors import exact

_MOST_FACTORISED = 1500  # states, where the factors fill in
_MOST_FACTORISED_AS_RESCUE = 60_000
_MOST_AGES_BY_DIAGONALS = 500  # their dense system then outgrows the sparse factors
_MOST_ENTRIES, _MOST_ENTRIES_AS_RESCUE = 10**6, 5 * 10**7  # of the joint exogenous step


def markov_chain(space: StateSpace, outcomes: Tensor) -> Chain:
    if not space.process.by_chance:
        return RenewalChain(space, outcomes)
    if (moves := space.transitions(outcomes)) is not None:
        return ListedChain(space, outcomes, moves)
    return (BufferedChain if BufferedChain.suits(space, outcomes) else GeneralChain)(
        space, outcomes
    )


def chain_from_start(space: StateSpace, outcomes: Tensor) -> Chain:
    """The same where runs can get to. Other states may never meet those, and have no values."""
    if space.process.general_by:
        outcomes = outcomes * space.reachable(outcomes > 0)[:, None]
    return markov_chain(space, outcomes)


def _too_slow(states: int) -> TooLargeError:
    return TooLargeError(
        f"the exact chain of {states} states is too large for a policy that mixes so slowly: lower "
        "system.max_age or system.sources, or use solver=index"
    )


class ListedChain(Chain):
    """The equations of `GeneralChain` with a listed matrix, on the states that matter alone.

    The values need the states that have any event, and the occupancy those that the start reaches.
    """

    def __init__(self, space: StateSpace, outcomes: Tensor, moves: Matrix) -> None:
        super().__init__(space, outcomes)
        self._moves, self._start = moves * (1 - RESTART), space.start.numpy()

    def moved(self, mass: Tensor) -> Tensor:
        return exact(self._moves.T @ mass.numpy())

    @cached_property
    def occupancy(self) -> Tensor:
        kept = np.flatnonzero(reached(self._moves, self._start.nonzero()[0]))
        visits = np.zeros(self.space.size)
        visits[kept] = self._system(kept).solve(self._start[kept], True).clip(min=0)
        return exact(visits / visits.sum())

    @cached_property
    def _living(self) -> tuple[NDArray[np.intp], "SparseSystem"]:
        kept = np.flatnonzero(np.diff(self._moves.indptr))
        return kept, self._system(kept)

    def _system(self, kept: NDArray[np.intp]) -> "SparseSystem":
        direct = len(kept) <= _MOST_FACTORISED or self.space.sources == 1
        return SparseSystem(self._moves[kept][:, kept], self._start[kept], direct)

    def values(
        self, cost: Tensor, guess: Tensor | None = None, precision: float = 0.0
    ) -> tuple[float, Tensor]:
        kept, system = self._living
        first = None if guess is None else guess.numpy()[kept]
        found = system.solve(cost.numpy()[kept], False, first, precision)
        values = cost - (gain := float(self._start[kept] @ found))
        values[kept] = exact(found)
        return gain, values


class SparseSystem:
    """I − P + 1·startᵀ for a sparse P: by Krylov methods unless `direct`, and else by factors."""

    def __init__(self, moves: Matrix, start: Array, direct: bool) -> None:
        self._moves, self._start, self._direct = moves, start, direct

    def solve(
        self, right: Array, transposed: bool, guess: Array | None = None, precision: float = 0.0
    ) -> Array:
        moves, start = self._moves.T if transposed else self._moves, self._start

        def product(x: Array) -> Array:
            return np.asarray(x - moves @ x + (start * x.sum() if transposed else start @ x))

        if not self._direct:
            guess = reachable_guess(product, right) if transposed else guess
            if (found := solve_iteratively(product, right, guess, precision)) is not None:
                return found
            if len(start) > _MOST_FACTORISED_AS_RESCUE:
                raise _too_slow(len(start))
            self._direct = True
        return self._factors(right, "T" if transposed else "N")

    @cached_property
    def _factors(self) -> Callable[[Array, str], Array]:
        from scipy.sparse import linalg  # slow to import

        solve: Callable[[Array, str], Array] = linalg.splu(_matrix(self._moves, self._start)).solve
        return solve


def _matrix(moves: Matrix, start: Array) -> Matrix:
    from scipy import sparse  # slow to import

    ones, first = (sparse.csr_array(one) for one in (np.ones((len(start), 1)), start[None]))
    return (sparse.eye_array(len(start)) - moves + ones @ first).tocsc()


class GeneralChain(Chain):
    """Solves (I − P + 1·startᵀ)h = cost on all states.

    The last term replaces the zero eigenvalue of I − P, and makes start·h the mean cost. The
    transposed system, with the start on its right side, gives the occupancy.
    """

    @cached_property
    def occupancy(self) -> Tensor:
        start, found = self.space.start.numpy(), None
        if self._iterates:
            guess = reachable_guess(self._transposed_product, start)
            found = solve_iteratively(self._transposed_product, start, guess)
        visits = exact(self._factors(start, "T") if found is None else found).clamp(min=0)
        return visits / visits.sum()

    def values(
        self, cost: Tensor, guess: Tensor | None = None, precision: float = 0.0
    ) -> tuple[float, Tensor]:
        found = None
        if self._iterates:
            first = None if guess is None else guess.numpy()
            found = solve_iteratively(self._product, cost.numpy(), first, precision)
        values = exact(self._factors(cost.numpy(), "N") if found is None else found)
        return float(self.space.start @ values), values

    @property
    def _iterates(self) -> bool:
        """One source's factors stay sparse, unless arrivals and shadowing both move it."""
        space, process = self.space, self.space.process
        fills_in = space.sources > 1 or (process.may_be_empty and process.shadows > 1)
        large = space.size > _MOST_FACTORISED or space.exogenous_entries > _MOST_ENTRIES
        return fills_in and large and "_factors" not in vars(self)

    def _product(self, values: Array) -> Array:
        found = self._events @ self.space.expected(torch.from_numpy(values)).numpy()
        np.subtract(values, found, out=found)
        found += self.space.start.numpy()[self._first] @ values[self._first]
        return np.asarray(found)

    def moved(self, mass: Tensor) -> Tensor:
        return self.space.dispersed(torch.from_numpy(self._events.T @ mass.numpy()))

    def _transposed_product(self, mass: Array) -> Array:
        found = self.moved(torch.from_numpy(mass)).numpy()
        np.subtract(mass, found, out=found)
        found[self._first] += self.space.start.numpy()[self._first] * mass.sum()
        return np.asarray(found)

    @cached_property
    def _first(self) -> NDArray[np.intp]:
        """The few states in which a run can start."""
        return np.flatnonzero(self.space.start.numpy())

    @cached_property
    def _events(self) -> Matrix:
        """The sparse matrix [S, S′] from the states to the post-decision states."""
        return self.space.events(self.outcomes * (1 - RESTART))

    @cached_property
    def _factors(self) -> Callable[[Array, str], Array]:
        from scipy.sparse import linalg

        space = self.space
        large = (
            space.size > _MOST_FACTORISED_AS_RESCUE
            or space.exogenous_entries > _MOST_ENTRIES_AS_RESCUE
        )
        if space.sources > 1 and large:
            raise _too_slow(space.size)
        matrix = _matrix(self._events @ space.joint_chance(), space.start.numpy())
        if space.sources > 1 or space.process.general_by or not space.process.may_be_empty:
            solve: Callable[[Array, str], Array] = linalg.splu(matrix).solve
            return solve
        # A waiting update only grows older, so those states are eliminated first, with little fill.
        # The start comes last: the rows before it are diagonally dominant, and need no pivoting.
        held, age = (part[:, 0].numpy() for part in space.states[:2])
        order = np.lexsort((-age, held, held <= 1))
        factors = linalg.splu(matrix[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0)
        return lambda right, side: factors.solve(right[order], side)[order.argsort()]


class BufferedChain(GeneralChain):
    """The same for one source with a buffer, along the diagonals of its (m, Δ) triangle."""

    _solved: Arrivals | None = None

    @staticmethod
    def suits(space: StateSpace, outcomes: Tensor) -> bool:
        process = space.process
        if space.sources > 1 or type(process) is not AgeProcess or not has_diagonals(process):
            return False
        undiscounted = bool((outcomes.sum(1) > 1 - RESTART / 100).all())
        return undiscounted and process.max_age <= _MOST_AGES_BY_DIAGONALS

    def _solve(self, cost: Tensor) -> Arrivals:
        process = with_ages(self.space.process)
        at, rate = diagonals_of(process.grid), exact(process.traffic.arrival_rate).view(-1)[:1]
        self._solved = Arrivals(at, rate, self.outcomes[None, :, 1], cost[None])
        return self._solved

    @cached_property
    def occupancy(self) -> Tensor:
        return (self._solved or self._solve(self.space.start)).occupancy()[0, :, 0]

    def values(
        self, cost: Tensor, guess: Tensor | None = None, precision: float = 0.0
    ) -> tuple[float, Tensor]:
        solved = self._solve(cost)
        return float(solved.gain), solved.values()[0] + solved.gain
