"""The fast evaluation of a one-source policy, for random arrivals into a buffer.

Until an update is delivered or replaced, m and Δ grow together: the source walks along one
*diagonal* of its (m, Δ) triangle. Seen only at arrivals, it is a Markov chain on Δ alone, and that
chain's law is a running product along each diagonal. So A ages need one linear system of size A.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from aoitorch.evaluation.space import RESTART
from aoitorch.model.age_process import AgeProcess
from aoitorch.model.ages import AgeState, StateGrid
from aoitorch.model.tensors import CPU
from aoitorch.model.traffic.bernoulli import Bernoulli

_MOST_AGES_PER_ROUND = 8  # a thinner triangle is quicker by other methods


class Diagonals(NamedTuple):
    """Cell (k, d) is k slots after an arrival that found the age d. All count from 0."""

    state: Tensor  # [A·A] the state in each cell; at the caps, several cells have the same
    round: Tensor  # [A] m in each row
    older: Tensor  # [A·A] the age after a slot without a delivery
    cell: Tensor  # [S − A] one cell of each state that holds an update; the empty ones come last
    age: Tensor  # [S] of each state


def has_diagonals(process: AgeProcess) -> bool:
    buffered = type(process.traffic) is Bernoulli and process.max_rounds > 1
    wide = process.max_age <= _MOST_AGES_PER_ROUND * process.max_rounds
    return buffered and wide and process.shadows == 1 and process.overflow == "saturate"


@lru_cache(maxsize=2)
def diagonals_of(grid: StateGrid) -> Diagonals:
    state, ages = grid.states(1, CPU), grid.max_age
    row, found = torch.arange(ages, device=CPU)[:, None], torch.arange(ages, device=CPU)
    held = row.clamp(max=grid.max_rounds - 1)
    listed = grid.index(AgeState(held.expand(-1, ages) + 1, row + found + 1)).flatten()
    m, age = state.round[:-ages, 0] - 1, state.age[:, 0] - 1
    older = (row + found + 1).clamp(max=ages - 1).flatten()
    return Diagonals(listed, held[:, 0], older, m * ages + age[:-ages] - m, age)


class Arrivals:
    """The exact values of policies at these arrival rates [n], with these probabilities of delivery
    and costs [n, S].

    X [n, A] is the value just after an arrival, by Δ. H [n, A] is the mean value after a delivery,
    by the new Δ, before the next update may arrive.
    """

    def __init__(self, at: Diagonals, rate: Tensor, won: Tensor, cost: Tensor) -> None:
        self._at = at
        classes, ages = len(cost), len(at.round)
        self._rate = rate = rate[:, None]
        kept, shape = 1 - RESTART, (classes, ages, ages)
        # The slots [n, from, to] that an empty source spends at each age, until the next arrival.
        age = torch.arange(ages, device=cost.device)
        waiting = (kept * (1 - rate)) ** age
        self._empty = empty = waiting[:, (age - age[:, None]).clamp_(min=0)].triu_()
        empty[..., -1] /= 1 - kept * (1 - rate)
        empty_cost = cost[:, -ages:]

        won, cost = (part.index_select(1, at.state).view(shape) for part in (won, cost))
        won.mul_(kept)
        lost = kept - won
        stay = lost * (1 - rate[..., None])
        # The slots [n, k, d] spent in each cell, per arrival that finds the age d.
        self._visits = visits = torch.cat([torch.ones_like(stay[:, :1]), stay[:, :-1]], 1)
        visits.cumprod_(1)[:, -1] /= 1 - stay[:, -1]
        delivered = torch.zeros_like(won).index_add_(1, at.round, visits * won)
        self._delivered = delivered
        waits = delivered.mT @ empty
        cells = (age * ages + at.older.view(ages, ages)).flatten()
        law = waits.flatten(1).index_add(1, cells, (visits * lost).flatten(1)).view(shape)
        idle = waits.mul_(1 - rate[..., None])
        paid = (visits * cost).sum(1) + (idle @ empty_cost[..., None])[..., 0]

        # X = paid − gain × slots + law X. The start state's X is 0, so its column is the gain's.
        matrix = law.mul_(-rate[..., None])
        matrix.diagonal(dim1=1, dim2=2).add_(1)
        matrix[..., 0] = visits.sum(1) + idle.sum(2)
        self._factors = torch.linalg.lu_factor(matrix)
        fresh = torch.linalg.lu_solve(*self._factors, paid[..., None])[..., 0]
        self.gain = fresh[:, 0].clone()
        fresh[:, 0] = 0

        empty_cost = empty_cost - self.gain[:, None]
        after = (empty @ torch.lerp(empty_cost, fresh, rate)[..., None])[..., 0]
        replaced = (rate * fresh).index_select(1, at.older).view(shape)
        values = cost.sub_(self.gain[:, None, None]).addcmul_(lost, replaced)
        values.addcmul_(won, after[:, at.round, None])[:, -1] /= 1 - stay[:, -1]
        rows = values.unbind(1)
        for row, later, share in zip(
            rows[-2::-1], rows[::-1], stay.unbind(1)[-2::-1], strict=False
        ):
            row.addcmul_(later, share)
        self._values, self._replaced, self._after = values, replaced, after
        self._empty_cost = empty_cost

    def values(self) -> Tensor:
        """[n, S], with 0 in the start state."""
        older = torch.cat([self._after[:, 1:], self._after[:, -1:]], 1)
        holding = self._values.flatten(1).index_select(1, self._at.cell)
        return torch.cat([holding, self._empty_cost + (1 - RESTART) * older], 1)

    def lookahead(self) -> tuple[Tensor, Tensor]:
        values, after, at = self._values, self._after, self._at
        later = torch.cat([values[:, 1:], values[:, -1:]], 1)
        failed = self._replaced.addcmul(later, 1 - self._rate[..., None])
        drift, delta_v = (
            part.flatten(1).index_select(1, at.cell)
            for part in (failed - values, failed - after[:, at.round, None])
        )
        older = torch.cat([after[:, 1:], after[:, -1:]], 1)
        drift = torch.cat([drift, RESTART * older - self._empty_cost], 1)
        return drift[..., None], torch.cat([delta_v, 0 * after], 1)[..., None, None]

    def occupancy(self) -> Tensor:
        """The derivative of the mean cost by each cost."""
        at, first = self._at, torch.zeros_like(self._after[..., None])
        first[:, 0] = 1
        arrivals = torch.linalg.lu_solve(*self._factors, first, adjoint=True).clamp_(min=0)
        shares = arrivals.new_zeros(len(first), len(at.age))
        shares.index_add_(1, at.state, (self._visits * arrivals.mT).flatten(1))
        empty = ((self._delivered @ arrivals).mT @ self._empty)[:, 0]
        shares[:, -len(at.round) :] = empty * (1 - self._rate)
        return torch.div(shares, shares.sum(1, keepdim=True))[..., None]
