"""The bound that any values of a source's state and the counts prove.

Let V = Σ hᵢ(source i's state, counts) + g(counts), and let μ ≥ 0 price power. No policy costs less
than the least of cost + μ × (power − budget) + E V(next) − V over all joint states and actions.

An *action* here is a move and a sending. It fixes the law of the next counts, so that expression is
a sum with a term for each source, which depends only on the source's own state and seat. Each term
is at least its least over the states with that seat's wait. The sum is then at least that of the
best seating of the classes, which any prices on the seats bound from below.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoitorch.model.process import Matrix
from aoitorch.solvers.index.counts import Moves, Whole
from aoitorch.solvers.index.occupancy_programme import Vector
from aoitorch.solvers.index.sendings import Sendings
from aoitorch.solvers.index.tagged import BARRED, Tagged

Real = NDArray[Any]  # float32 in the search, and float64 in the proof
_SWEEPS, _DAMPING = 60, 0.7  # of the value iteration for g, which may be periodic


class Seats(NamedTuple):
    """The Z seats with one wait, in A moves."""

    where: Whole  # [Z] in the flattened [W, A]
    mix: Matrix  # [Z, 3C + 1] which rows of that wait's `table` sum to each seat's terms


class _Family(NamedTuple):
    """The actions with one number of senders: each of J sendings in each of G moves."""

    sendings: Whole  # [J]
    moves: Whole  # [G]
    seats: list[list[Seats]]  # for each outcome as if it were sure, and each wait


class CountsDual:
    """`values` hold h [C, X] for each wait. Powers are shares of the budgets."""

    def __init__(
        self, tagged: list[Tagged], moves: Moves, sendings: Sendings, count: Vector, budgets: Vector
    ) -> None:
        self.tagged, self.moves, self.sendings, self.count = tagged, moves, sendings, count
        self._allowed = np.isfinite(sendings.power)
        self.power = np.where(self._allowed, sendings.power, 0) / budgets[:, None, None]
        self.families = []
        for senders in np.unique(sendings.senders):
            own, made = (np.flatnonzero(one.senders == senders) for one in (sendings, moves))
            sure = np.eye(len(sendings.law))[: senders + 1, :, None].repeat(len(made), 2)
            self.families.append(_Family(own, made, [self.seats(made, law) for law in sure]))
        self.move = np.concatenate([np.tile(one.moves, len(one.sendings)) for one in self.families])
        self.sending = np.concatenate(
            [one.sendings.repeat(len(one.moves)) for one in self.families]
        )
        self.seated = moves.seated.astype(np.float32)[:, self.move]

    def seats(self, chosen: Whole, law: Vector) -> list[Seats]:
        """Those of each wait, in these moves [A] with these laws [O, A] of the outcome."""
        from scipy import sparse  # slow to import

        moves, counts, found = self.moves.take(chosen), self.moves.counts, []
        for wait in range(len(self.tagged)):
            seat, move = ((moves.wait == wait) & (moves.seated > 0)).nonzero()
            sends = seat < moves.senders[move]
            decoded = sends & (seat < np.arange(len(law))[:, None])
            after = moves.after[:, move] + counts * (1 + decoded)
            rows = np.vstack([moves.before[move], after, np.full(len(move), 3 * counts)]).T
            weights = np.vstack([np.ones(len(move)), law[:, move], sends]).T.astype(np.float32)
            entries = weights.ravel(), rows.ravel(), np.arange(len(move) + 1) * rows.shape[1]
            mix = sparse.csr_array(entries, shape=(len(move), 3 * counts + 1))
            mix.eliminate_zeros()
            found.append(Seats(seat * len(chosen) + move, mix))
        return found

    def table(self, values: list[Real], wait: int) -> Real:
        """[3C + 1, X]: cost − h, the mean next h if not decoded and if so, and the cost to send."""
        own = self.tagged[wait]
        later = (own.failed @ values[own.following].T).T, (own.decoded @ values[0].T).T
        rows = np.vstack([own.cost - values[wait], *later, own.mute])
        return np.ascontiguousarray(rows, values[wait].dtype)

    def charges(self, mu: Vector) -> Vector:
        """What each class pays [n, O − 1, J] as each sender."""
        return np.where(self._allowed, mu[:, None, None] * self.power, BARRED)

    def terms(self, values: list[Real], mu: Vector) -> Real:
        """Each class's least term [n, W, A] in each seat of every action."""
        tables = [self.table(values, wait) for wait in range(len(values))]
        terms = np.concatenate([self._least(family, tables) for family in self.families], 2)
        charges = self.charges(mu).astype(terms.dtype)
        terms[:, : charges.shape[1]] += charges[..., self.sending]
        return terms

    def _least(self, family: _Family, tables: list[Real]) -> Real:
        classes, width, dtype = len(self.count), len(self.seated), tables[0].dtype
        law = self.sendings.law[: len(family.seats), family.sendings].T.astype(dtype)
        found = np.full((len(law), classes, width * len(family.moves)), BARRED, dtype)
        for table, seats in zip(tables, zip(*family.seats, strict=True), strict=True):
            shape = table.shape[1] // classes, classes * len(seats[0].where)
            first, *rest = np.stack([(one.mix @ table).T.reshape(shape) for one in seats], 1)
            least = law @ first
            for by_outcome in rest:
                np.minimum(least, law @ by_outcome, out=least)
            found[..., seats[0].where] = least.reshape(len(law), classes, -1)
        by_seat = found.reshape(len(law), classes, width, -1)
        return by_seat.transpose(1, 2, 0, 3).reshape(classes, width, -1)

    def totals(self, terms: Real, prices: Real) -> Vector:
        """What no seating [A] falls below, whatever the prices [W, A].

        Each term is at least its class's part plus its seat's, and all sources fill all seats.
        """
        by_class = (terms - prices).min(1)
        by_seat = (terms - by_class[:, None]).min(0)
        return np.asarray(self.count @ by_class + (by_seat * self.seated).sum(0))

    def bound(self, totals: Vector, mu: Vector) -> float:
        """The bound at a good g, from `totals` in float64 at this μ."""
        from scipy import sparse

        before, counts = self.moves.before[self.move], self.moves.counts
        order = before.argsort(kind="stable")
        law, after = self.sendings.law.T[self.sending[order]], self.moves.after.T[self.move[order]]
        entries = law.ravel(), after.ravel(), np.arange(len(law) + 1) * law.shape[1]
        step = sparse.csr_array(entries, shape=(len(law), counts))
        starts, totals = np.searchsorted(before[order], np.arange(counts)), totals[order]
        g = np.zeros(counts)
        for _ in range(_SWEEPS):
            gain = np.minimum.reduceat(totals + step @ g, starts) - g
            g += _DAMPING * (gain - gain[0])
        return float(gain.min() - self.count @ mu)
