"""Exact long-run behaviour of any process under a stationary policy."""

from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from aoitorch.errors import TooLargeError
from aoitorch.evaluation.renewal import RenewalChain
from aoitorch.evaluation.space import RESTART, Chain, Matrix, StateSpace, by_source
from aoitorch.model.tensors import exact

Array = NDArray[np.float64]
_MOST_FACTORISED = 1500  # joint states; the factors of several sources fill in fast
_MOST_FACTORISED_AS_RESCUE = 60_000
_RESIDUAL = 1e-12


def markov_chain(space: StateSpace, outcomes: Tensor) -> Chain:
    return (GeneralChain if space.ages.by_chance else RenewalChain)(space, outcomes)


class GeneralChain(Chain):
    """Solves (I − P + 1·startᵀ)h = cost on all states.

    The last term replaces the zero eigenvalue of I − P, and makes start·h the mean cost. The
    transposed system, with the start on its right side, gives the occupancy.
    """

    @cached_property
    def occupancy(self) -> Tensor:
        visits = self._solve(self.space.start, transposed=True).clamp(min=0)
        return visits / visits.sum()

    def values(self, cost: Tensor) -> tuple[float, Tensor]:
        values = self._solve(cost, transposed=False)
        return float(self.space.start @ values), values

    def _solve(self, right: Tensor, transposed: bool) -> Tensor:
        space = self.space
        if space.sources > 1 and space.size > _MOST_FACTORISED and "_factors" not in vars(self):
            if (found := self._iterate(right.numpy(), transposed)) is not None:
                return exact(found)
            if space.size > _MOST_FACTORISED_AS_RESCUE:
                raise TooLargeError(
                    f"the exact chain of {space.size} states is too large for a policy that mixes "
                    "so slowly: lower system.max_age, or use solver=index"
                )
        return exact(self._factors(right.numpy(), "T" if transposed else "N"))

    @cached_property
    def _events(self) -> Matrix:
        """The sparse matrix [S, S] of the slot's event, before chance acts."""
        from scipy import sparse  # slow to import

        successors, size = self.space.successors, self.space.size
        starts = np.arange(0, successors.numel() + 1, successors.shape[1])
        chances = (self.outcomes * (1 - RESTART)).flatten().numpy()
        events = sparse.csr_array((chances, successors.flatten().numpy(), starts), (size, size))
        events = events.copy()  # the next line works in place
        events.eliminate_zeros()
        return events

    @cached_property
    def _factors(self) -> Callable[[Array, str], Array]:
        from scipy import sparse
        from scipy.sparse import linalg

        space = self.space
        moves = self._events @ reduce(sparse.kron, space.chance)
        ones, start = (
            sparse.csr_array(one) for one in (np.ones((space.size, 1)), space.start[None])
        )
        matrix = sparse.eye_array(space.size) - moves + ones @ start
        solve: Callable[[Array, str], Array] = linalg.splu(matrix.tocsc()).solve
        return solve

    def _iterate(self, right: Array, transposed: bool) -> Array | None:
        """By Krylov methods, with no joint matrix for chance; None if they do not converge."""
        from scipy.sparse import linalg

        space, start = self.space, self.space.start.numpy()
        events, chance = self._events, space.chance
        if transposed:
            events, chance = events.T, [matrix.T for matrix in chance]

        def product(vector: Array) -> Array:
            if transposed:
                moved = by_source(chance, torch.from_numpy(events @ vector)).numpy()
                return np.asarray(vector - moved + start * vector.sum())
            moved = events @ by_source(chance, torch.from_numpy(vector)).numpy()
            return np.asarray(vector - moved + start @ vector)

        system = linalg.LinearOperator((space.size, space.size), product, dtype=np.float64)
        # BiCGSTAB is the quicker, but can break down or misjudge its own residual.
        guess = np.full(space.size, right.mean())
        found, _ = linalg.bicgstab(system, right, guess, rtol=_RESIDUAL / 10, maxiter=400)
        found = found if np.isfinite(found).all() else None
        found, failed = linalg.gmres(
            system, right, found, rtol=10 * _RESIDUAL, restart=80, maxiter=6
        )
        return None if failed else np.asarray(found)
