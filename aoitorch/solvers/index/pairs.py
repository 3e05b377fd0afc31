"""A tighter bound for few tdma sources: a linear programme over the occupancies of pairs.

The relaxed problem knows each source's occupancy measure alone. Every real policy also gives each
pair of sources a joint one, which is stationary and agrees with theirs. And whatever state one
source is in, the others fit in the subchannels that it leaves.

To keep the programme small, a pair sees only a *label* of each state, which is a Markov chain
itself, and a level stands for a mix of the two nearest of a few probabilities of decoding.
"""

import math
from collections.abc import Hashable, Iterator
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from aoitorch import progress, stopping
from aoitorch.mdp.linear import LinearProgrammeError
from aoitorch.model.age_process import AgeProcess
from aoitorch.model.process import Matrix, Process
from aoitorch.model.tensors import CPU
from aoitorch.model.traffic.rounds import Rounds
from aoitorch.model.uplink import Uplink
from aoitorch.solvers.index.occupancy_programme import OccupancyProgramme, Vector
from aoitorch.solvers.index.relaxation import Relaxation
from aoitorch.solvers.index.sendings import solo_levels
from aoitorch.solvers.index.tagged import next_states

Labels = NDArray[np.int64]

# At these sizes the programme takes about as long as the rest of a solve.
_MOST_ROWS, _MOST_COLUMNS = 3500, 60_000
_MOST_CLASSES = 12
_REACHES = (3.0, 2.3, 1.7, 1.2)  # labels tell ages apart up to so many of a source's cycles
_PROBABILITIES = 8, 5  # that pairs tell apart: on one subchannel, and on several
_EVENLY = 0.5  # the share of those that is spread evenly; the rest follow the relaxed policy


class _Member(NamedTuple):
    """One class of source, as its pairs see it. Action 0 is to stay idle."""

    sources: float
    moves: list[Matrix]  # the law [X, X] of the next label, under each action


def pair_bound(own: Uplink, relaxed: Relaxation) -> float:
    """A lower bound, for an uplink that holds one source of each class of the relaxed problem.

    It is 0 if sources are superposed, if a failure differs from silence, or if it is out of reach.
    """
    count, room = relaxed.sources.count.cpu().numpy(), own.radio.subchannels
    process, actions = own.radio.process.capped(relaxed.cap), relaxed.actions
    plain = process.event_count(1) == 2 and process.gain_contexts == 1
    if not (plain and relaxed.merit is None and actions.complete) or stopping.is_due():
        return 0.0
    if len(count) > _MOST_CLASSES or count.sum() <= room:
        return 0.0
    seen = min(_PROBABILITIES[room > 1], actions.positions.solo)
    joint = 2 * seen + 1 if room == 1 else (seen + 1) ** 2
    singles, pairs = len(count) * process.count(), _pairs(count)
    cycle = 1 / relaxed.dual.usage.cpu().clamp(min=1 / process.max_age)
    for labels in _labellings(process, cycle.tolist()):
        sizes = [int(one.max()) + 1 for one in labels]
        states = sum(sizes[i] * sizes[j] / (1 + (i == j)) for i, j in pairs)
        margins = sum(sizes[one] * (seen + 1) for pair in pairs for one in set(pair))
        columns = singles * (actions.positions.solo + 1) + states * joint
        if singles + states + margins <= _MOST_ROWS and columns <= _MOST_COLUMNS:
            progress.report("Tightening the bound")
            try:
                return _programme(own, relaxed, labels, seen).bound()
            except LinearProgrammeError:  # the relaxed bound still holds
                break
    return 0.0


def _pairs(count: Vector) -> list[tuple[int, int]]:
    pairs = combinations_with_replacement(range(len(count)), 2)
    return [(i, j) for i, j in pairs if i < j or count[i] > 1]


def _labellings(process: Process, cycle: list[float]) -> Iterator[list[Labels]]:
    """Each class's label [S] of each state, the most telling first.

    That is the state itself up to some age, or else only the slots since the last delivery.
    """
    state, rounds = process.grid.states(1, CPU), process.period
    oldest = process.max_age - rounds  # a source at the cap has waited at least this long
    by_rounds = isinstance(process, AgeProcess) and type(process.traffic) is Rounds
    for reach in _REACHES:
        ages = [math.ceil(reach * one) + 1 for one in cycle]
        yield [process.capped(age).index(state)[:, 0].numpy() for age in ages]
        if by_rounds and process.shadows == 1 and oldest >= rounds > 1:
            since = (state.age - 1 - (state.age - state[0]) % rounds)[:, 0].numpy()
            yield [since.clip(max=min(age, oldest)) for age in ages]


def _one_hot(numbers: Labels, size: int) -> Matrix:
    from scipy import sparse  # slow to import

    return sparse.eye_array(size, format="csr")[numbers]


def _programme(
    own: Uplink, relaxed: Relaxation, labels: list[Labels], probabilities: int
) -> OccupancyProgramme:
    programme, room = OccupancyProgramme(), own.radio.subchannels
    programme.at_most["subchannels"] = room
    members = [
        _add_source(programme, own, relaxed, number, label, _seen(relaxed, number, probabilities))
        for number, label in enumerate(labels)
    ]
    for i, j in _pairs(relaxed.sources.count.cpu().numpy()):
        _add_pair(programme, (i, j), members[i], members[j], room)
    return programme


def _seen(relaxed: Relaxation, i: int, most: int) -> Vector:
    """A few probabilities of decoding, ascending, from the lowest of class i to its highest."""
    _, success, useful = solo_levels(relaxed, i)
    chances, number = np.unique(success[useful] if useful.any() else 0.0, return_inverse=True)
    if len(chances) <= most:
        return chances
    usage = np.broadcast_to(relaxed.response().usage[i].cpu().numpy(), useful.shape)[useful]
    used = np.bincount(number, usage + 1e-12)
    shares = (1 - _EVENLY) * (used.cumsum() - used / 2) / used.sum()
    shares += _EVENLY * np.linspace(0, 1, len(chances))
    return np.interp(np.linspace(shares[0], shares[-1], most), shares, chances)


def _add_source(
    programme: OccupancyProgramme,
    own: Uplink,
    relaxed: Relaxation,
    i: int,
    label: Labels,
    seen: Vector,
) -> _Member:
    """Class i's occupancy of each state and level, with its budget and its side of every pair."""
    from scipy import sparse

    radio, count = own.radio, relaxed.sources.count.cpu().numpy()
    process, room = radio.process.capped(relaxed.cap).class_of(i), radio.subchannels
    state, size = process.states(1, CPU), int(label.max()) + 1
    failed, decoded = next_states(process)
    shadow = np.arange(len(label)) // (len(label) // process.shadows)
    power, success, allowed = (np.pad(x, ((0, 0), (1, 0)))[shadow] for x in solo_levels(relaxed, i))
    allowed = np.logical_and(allowed, state.can_send.numpy())
    allowed[:, 0] = process.occurring(0).numpy()
    where, level = np.logical_and(allowed, allowed[:, :1]).nonzero()
    power, success, sends = power[where, level], success[where, level], level > 0

    weights = [np.interp(success, seen, unit) * sends for unit in np.eye(len(seen))]
    labelled, at, won = _one_hot(label, size), _one_hot(where, len(label)), success[:, None]
    marginal = sparse.vstack([(labelled[where] * w[:, None]).T for w in (~sends, *weights)])
    rows: dict[Hashable, Matrix] = {
        ("flow", i): (at - failed[where] * (1 - won) - decoded[where] * won).T,
        ("total", i): sparse.csr_array(np.ones((1, len(where)))),
        ("budget", i): sparse.csr_array(power[None] / float(radio.budgets[i])),
        "subchannels": sparse.csr_array(sends[None] * count[i]),
        ("room", i): -_by_sending(marginal, size, room, left=True),
    }
    rows |= {("agree", i, j): -marginal for j in range(len(count)) if j != i or count[i] > 1}
    costs = process.cost(state, torch.float64)[:, 0] * radio.weights[i]
    programme.add(count[i] * costs.numpy()[where], rows)
    programme.equal["total", i] = 1
    programme.at_most |= {("budget", i): 1, ("room", i): 0}
    first = np.unique(label, return_index=True)[1]
    failed, decoded = failed[first] @ labelled, decoded[first] @ labelled
    return _Member(count[i], [failed * (1 - p) + decoded * p for p in (0.0, *seen)])


def _by_sending(marginal: Matrix, size: int, room: int, left: bool = False) -> Matrix:
    """Rows by action and label, summed over the actions that send; times the room `left`, if asked.

    On one subchannel, nobody sends beside a sender, so those rows are left out.
    """
    from scipy import sparse

    sends = np.arange(marginal.shape[0] // size) > 0
    sums = np.stack([~sends * (room if left else 1), sends * (room - 1 if left else 1)])
    return sparse.kron(sums[:room].astype(float), sparse.eye_array(size)) @ marginal


def _add_pair(
    programme: OccupancyProgramme, pair: tuple[int, int], one: _Member, other: _Member, room: int
) -> None:
    """Their joint occupancy of labels and actions. Within a class, (x, y) stands for (y, x) too."""
    from scipy import sparse

    (i, j), members = pair, (one, other)
    sizes = [member.moves[0].shape[0] for member in members]
    x, y = np.indices(sizes).reshape(2, -1)
    folded = np.minimum(x, y) * sizes[1] + np.maximum(x, y) if i == j else x * sizes[1] + y
    kept, number = np.unique(folded, return_inverse=True)
    merged = _one_hot(number, len(kept))
    joint = list(product(range(len(one.moves)), range(len(other.moves))))
    joint = [(a, b) for a, b in joint if room > 1 or not (a and b)]
    laws = (sparse.kron(one.moves[a], other.moves[b], format="csr")[kept] for a, b in joint)
    rows: dict[Hashable, Matrix] = {
        ("flow", i, j): sparse.vstack([merged[kept] - law @ merged for law in laws]).T
    }
    action = np.repeat(joint, len(kept), axis=0).T
    for side, (own, mate, label) in enumerate([(i, j, x[kept]), (j, i, y[kept])]):
        size, count = sizes[side], len(members[side].moves)
        cells = action[side] * size + np.tile(label, len(joint))
        marginal = _one_hot(cells, count * size).T / (1 + (i == j))
        beside = marginal * (action[1 - side] > 0) * (members[1 - side].sources - (i == j))
        new = {("agree", own, mate): marginal, ("room", own): _by_sending(beside, size, room)}
        rows |= {name: part + rows[name] if name in rows else part for name, part in new.items()}
    programme.add(np.zeros(action.shape[1]), rows)
