"""A tighter bound for few sources on one subchannel: each source beside the counts of all waits.

The relaxed problem lets a source send whenever it likes. Here its values depend also on how many
sources have waited how long, so it knows when the others are due. `counts_dual` has the proof; this
file decides whether that applies, and how large it may be.
"""

import math

import numpy as np

from aoitorch import progress, stopping
from aoitorch.model.schemes.noma import Noma
from aoitorch.model.uplink import Uplink
from aoitorch.solvers.index.counts import Moves, moves_of
from aoitorch.solvers.index.counts_ascent import ascend
from aoitorch.solvers.index.counts_dual import CountsDual
from aoitorch.solvers.index.occupancy_programme import Vector
from aoitorch.solvers.index.relaxation import Relaxation
from aoitorch.solvers.index.sendings import Sendings, sendings_of
from aoitorch.solvers.index.tagged import Chain, Tagged, chain_of, tagged_of

# At this much work, the bound takes about as long as the rest of a solve.
_MOST_WORK = 300_000
_STATES_PER_SEAT, _ACTIONS_PER_COUNTS = 12, 500  # that take as long as one of the latter
_MOST_CLASSES = 8  # with more, the search ends before it has passed the relaxed bound
_MOST_SENDERS = 3  # longer clusters never fit
_LONGEST_WAIT = 9  # each further slot doubles the counts, and adds little
_LEAST_REACH = 0.65  # of a usual cycle: counts that forget a source sooner add nothing
_REACH = 2.0  # waits and ages are told apart up to so many cycles,
_SPARE_WAITS, _SPARE_AGES = 2, 8  # and so many slots more, for a run of failures
_SWEEPS, _DAMPING = 150, 0.7  # of the value iteration that gives the ascent its start


def counts_bound(own: Uplink, relaxed: Relaxation, cost: float) -> float:
    """A lower bound, or 0 if it is out of reach. `cost`, that of some policy, sets the scale."""
    radio, count = own.radio, relaxed.sources.count.cpu().numpy()
    cycle = 1 / relaxed.dual.usage.cpu().numpy().clip(min=1 / relaxed.cap)
    needed = _LEAST_REACH * np.median(np.repeat(cycle, count.astype(int)))
    if not _applies(own, relaxed) or needed > _LONGEST_WAIT or stopping.is_due():
        return 0.0
    sendings, scale = sendings_of(relaxed), cost / count.sum()
    if len(sendings.law) - 1 > min(_MOST_SENDERS, count.sum()):
        return 0.0
    # As in the relaxed problem, to cut ages off only lowers costs.
    least = radio.process.penalty.least_cap
    caps = (min(relaxed.cap, max(least, math.ceil(_REACH * one) + _SPARE_AGES)) for one in cycle)
    chains = [
        chain_of(radio.process.capped(cap).class_of(i), float(radio.weights[i]) / scale)
        for i, cap in enumerate(caps)
    ]
    fitting, reached, wanted = None, 0, math.ceil(_REACH * cycle.max()) + _SPARE_WAITS
    for longest in range(1, min(wanted, _LONGEST_WAIT) + 1):
        if (sized := _sized(chains, int(count.sum()), longest, sendings)) is None:
            break
        fitting, reached = sized, longest
    if fitting is None or reached < needed:
        return 0.0
    progress.report("Tightening the bound")
    budgets, mu = radio.budgets.numpy(), relaxed.dual.mu.cpu().numpy() / scale
    start = np.concatenate([_values(one, relaxed, i, scale) for i, one in enumerate(chains)])
    dual = CountsDual(*fitting, sendings, count, budgets)
    mu = mu * np.where(np.isfinite(budgets), budgets, 0)
    return float(scale * ascend(dual, start, mu, relaxed.dual.lam / scale))


def _applies(own: Uplink, relaxed: Relaxation) -> bool:
    """Whether the law of who is decoded is known exactly, and is all that a slot does."""
    radio, count = own.radio, relaxed.sources.count
    process, scheme = radio.process, radio.scheme
    plain = process.event_count(1) == 2 and process.gain_contexts == process.shadows == 1
    in_order = isinstance(scheme, Noma) and scheme.order != "adaptive" and radio.receiver.is_ideal
    known = relaxed.actions.complete and (relaxed.merit is None or in_order)
    few = len(count) <= _MOST_CLASSES and float(count.sum()) > 1
    return plain and known and few and radio.subchannels == 1


def _sized(
    chains: list[Chain], sources: int, longest: int, sendings: Sendings
) -> tuple[list[Tagged], Moves] | None:
    """The states and moves for waits up to `longest`, or None if they are too much work."""
    tagged, moves = tagged_of(chains, longest), moves_of(sources, longest, len(sendings.law) - 1)
    states = np.array([len(one.cost) for one in tagged])[moves.wait] * (moves.seated > 0)
    each = states.sum(0).mean() + _STATES_PER_SEAT * len(chains) * len(moves.wait)
    actions = np.bincount(sendings.senders, minlength=len(sendings.law))[moves.senders].sum()
    work = each * (moves.counts + actions / _ACTIONS_PER_COUNTS)
    return (tagged, moves) if work <= _MOST_WORK else None


def _values(chain: Chain, relaxed: Relaxation, i: int, scale: float) -> Vector:
    """Class i's relative values [S] in the relaxed problem."""
    actions, listed = relaxed.actions, relaxed.listed
    power = actions.power[i, 0, listed.level]
    charge = float(relaxed.dual.mu[i]) * power + relaxed.share.cpu() * relaxed.dual.lam
    allowed, success = power.isfinite(), actions.success[i, 0, listed.level, 0] * listed.factor
    chance, price = (one[allowed, None].numpy() for one in (success, charge / scale))
    values = np.zeros(len(chain.cost))
    for _ in range(_SWEEPS):
        failed = chain.failed @ values
        best = (chance * (chain.decoded @ values - failed) + price).min(0, initial=0)
        values += _DAMPING * (chain.cost + failed + best * chain.can_send - values)
        values -= values[chain.occurs.argmax()]
    return values
