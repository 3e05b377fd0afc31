"""The search for values that make the bound by counts tight. Its validity owes nothing to this.

Each least is smoothed to a soft minimum, whose weights are then an occupancy measure. A state's
value moves by the imbalance of the flows in and out of it, with Nesterov's momentum, while the
temperature falls. Only the actions that have been among the best take part.
"""

from typing import NamedTuple

import numpy as np

from aoitorch import progress, stopping
from aoitorch.solvers.index.counts import Whole
from aoitorch.solvers.index.counts_dual import CountsDual, Real, Seats
from aoitorch.solvers.index.occupancy_programme import Vector
from aoitorch.solvers.index.tagged import BARRED

_STEPS = 200  # more add a few tenths of a percent
_HOT, _COLD = 0.02, 0.002  # the first and last temperature, in mean costs of a source
_MOMENTUM = 0.85  # from 0.9, the values of rare states swing ever wider
_POWER_STEP = 0.2  # a μ that moves faster runs ahead of the levels that take part
# The steps before which actions join: early on, the best ones change fastest.
_JOININGS = frozenset({0, 3, 7, 12, 20, 30, 45, 60, 85, 110, 140, 170})
_PER_MOVE, _PER_COUNTS = 2, 10  # how many may join at once: of one move, and on average
_BALANCINGS, _LAST_BALANCINGS = 3, 15  # of all the prices: before each joining, and for the proof
_FAINTEST = -20.0  # an exponent; products of three such weights are still normal float32 numbers
_NO_FLOW = 1e-9  # a state with less stays as it is


class _Soft(NamedTuple):
    least: Real
    weights: Real  # they sum to 1 along the axis


def ascend(dual: CountsDual, start: Vector, mu: Vector, lam: float) -> float:
    """The bound, from the relaxed problem's values [ΣS], μ [n] and λ."""
    counts = dual.moves.counts
    values = [np.tile(start[one.state].astype(np.float32), (counts, 1)) for one in dual.tagged]
    speeds, mu_speed = [np.zeros_like(one) for one in values], np.zeros_like(mu)
    prices, joined = np.zeros_like(dual.seated), np.zeros(len(dual.move), dtype=bool)
    prices[0] = -lam * (dual.sendings.senders[dual.sending] > 0)
    for step, heat in enumerate(np.geomspace(_HOT, _COLD, _STEPS).tolist()):
        if stopping.is_due():
            return 0.0
        if step in _JOININGS:
            progress.report("Tightening the bound", step / _STEPS)
            terms = dual.terms(values, mu)
            prices = _settled(dual, terms, prices, [heat] * _BALANCINGS)
            joined[_best(dual, dual.totals(terms, prices))] = True
            active = joined.nonzero()[0]
            seats = dual.seats(dual.move[active], dual.sendings.law[:, dual.sending[active]])
        imbalances, overspent = _gradient(dual, values, mu, prices, active, seats, heat)
        for value, speed, imbalance in zip(values, speeds, imbalances, strict=True):
            _push(value, speed, heat * imbalance)
        _push(mu := mu.copy(), mu_speed, heat * _POWER_STEP * overspent)
        mu, mu_speed = mu.clip(min=0), mu_speed * (mu > 0)
    terms = dual.terms([one.astype(np.float64) for one in values], mu)
    cooling = np.geomspace(_COLD, _COLD / 8, _LAST_BALANCINGS).tolist()
    prices = _settled(dual, terms.astype(np.float32), prices, cooling)
    return dual.bound(dual.totals(terms, prices), mu)


def _push(position: Real, speed: Real, step: Real) -> None:
    speed *= _MOMENTUM
    speed += step
    position += step + _MOMENTUM * speed


def _soft(terms: Real, axis: int, heat: float) -> _Soft:
    least = terms.min(axis, keepdims=True)
    weights = least - terms
    weights *= 1 / heat
    np.exp(np.maximum(weights, _FAINTEST, out=weights), out=weights)
    total = weights.sum(axis, keepdims=True)
    weights /= total
    return _Soft((least - heat * np.log(total)).squeeze(axis), weights)


def _balanced(terms: Real, prices: Real, count: Vector, seated: Real, heat: float) -> Real:
    """Prices [W, A] at which the classes more nearly fill the seats: one step of Sinkhorn's."""
    by_class = _soft(terms - prices, 1, heat).least + heat * np.log(count, dtype="f4")[:, None]
    by_seat = _soft(terms - by_class[:, None], 0, heat).least
    return np.where(seated > 0, by_seat + heat * np.log(seated.clip(min=1)), 0)


def _settled(dual: CountsDual, terms: Real, prices: Real, heats: list[float]) -> Real:
    """One class has only one seating, and `totals` is then exact at any prices."""
    for heat in heats if len(dual.count) > 1 else []:
        prices = _balanced(terms, prices, dual.count, dual.seated, heat)
    return prices


def _best(dual: CountsDual, totals: Vector) -> Whole:
    """The actions that are nearest to the best one in their counts, and varied in their moves."""
    before, least = dual.moves.before[dual.move], np.full(dual.moves.counts, np.inf)
    np.minimum.at(least, before, totals)
    first, found = 0, []
    for family in dual.families:
        sendings, moves = len(family.sendings), len(family.moves)
        ranked = totals[first : first + sendings * moves].reshape(sendings, moves).argsort(0)
        found.append((first + ranked[:_PER_MOVE] * moves + np.arange(moves)).ravel())
        first += sendings * moves
    chosen = np.concatenate(found)
    excess = totals[chosen] - least[before[chosen]]
    return np.asarray(chosen[excess.argsort()[: _PER_COUNTS * len(least)]])


def _gradient(
    dual: CountsDual,
    values: list[Real],
    mu: Vector,
    prices: Real,
    active: Whole,
    seats: list[Seats],
    heat: float,
) -> tuple[list[Real], Vector]:
    """The slopes in the values and in μ, each over its curvature. It also balances `prices`."""
    classes, seated, sending = len(dual.count), dual.seated[:, active], dual.sending[active]
    terms, states = np.full((classes, seated.size), BARRED, np.float32), []
    for wait, own in enumerate(seats):
        table = dual.table(values, wait)
        shape = table.shape[1] // classes, classes, len(own.where)
        soft = _soft(np.ascontiguousarray((own.mix @ table).T).reshape(shape), 0, heat)
        terms[:, own.where] = soft.least
        states.append(soft.weights)
    terms, power = terms.reshape(classes, *seated.shape), dual.power[..., sending]
    terms[:, : power.shape[1]] += dual.charges(mu)[..., sending]
    prices[:, active] = price = _balanced(terms, prices[:, active], dual.count, seated, heat)
    seating = _soft(terms - price, 1, heat)
    totals = dual.count.astype(np.float32) @ seating.least + (price * seated).sum(0)
    occupancy = seating.weights * _soft(totals, 0, heat * float(dual.count.sum())).weights
    for own, weights in zip(seats, states, strict=True):
        weights *= occupancy.reshape(classes, -1)[:, own.where]
    spent = occupancy[:, : power.shape[1]] * power
    overspent = (spent.sum((1, 2)) - 1) / ((spent * power).sum((1, 2)) + 1)
    return _imbalances(dual, seats, states), overspent


def _imbalances(dual: CountsDual, seats: list[Seats], occupancies: list[Real]) -> list[Real]:
    """(in − out) / (in + out) [C, X] of the flows through each wait's states."""
    counts, leaving = dual.moves.counts, []
    entering = [np.zeros((counts, len(one.cost)), np.float32) for one in dual.tagged]
    for tagged, own, occupancy in zip(dual.tagged, seats, occupancies, strict=True):
        flows = own.mix.T @ occupancy.reshape(len(tagged.cost), -1).T
        here, failed, decoded = flows[:-1].reshape(3, counts, -1)
        leaving.append(here)
        entering[tagged.following] += failed @ tagged.failed
        entering[0] += decoded @ tagged.decoded
    return [(a - b) / (a + b + _NO_FLOW) for a, b in zip(entering, leaving, strict=True)]
