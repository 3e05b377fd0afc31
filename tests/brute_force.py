"""Second methods, written from docs/model.md with plain loops.

The linear programme lists its own actions, powers and next states. From the package it takes only
the settings, the channel's quantiles and survival function, and the odds of one superposed queue.
"""

import itertools
import math
from collections import defaultdict
from functools import reduce

import numpy as np
import torch
from scipy import optimize, sparse

from aoitorch.model import sic_odds
from aoitorch.model.ages import AgeState
from aoitorch.model.tensors import exact


def _own(value, source):
    return value[source] if isinstance(value, tuple) else value


class Source:
    """One source's states (m, Δ, q), their costs, and the law of the next one."""

    def __init__(self, uplink, number):
        self.rule = rule = uplink.radio.ages
        self.number, self.random_arrivals = number, rule.traffic.name == "bernoulli"
        self.chain = rule.chain(number) if rule.chains else None
        self.moves = self.chain.transitions if self.chain else ((1.0,),)
        self.drawn_together = bool(self.chain and self.chain.fadings)
        held = range(1, rule.max_rounds + 1)
        if self.random_arrivals:
            held = range(rule.max_age + 1 if rule.traffic.buffer else 2)
        self.states = [
            (m, age, q)
            for q in range(len(self.moves))
            for m in held
            for age in range(max(m, 1), rule.max_age + 1)
        ]
        self.m, self.age, self.q = np.array(self.states).T
        first = np.linalg.matrix_power((self.moves + np.eye(len(self.moves))) / 2, 2**14)[0]
        self.start = (self.m == 1) * (self.age == 1) * first[self.q]
        penalty = rule.penalty
        if penalty.name == "power":
            self.cost = self.age ** float(_own(penalty.exponent, number))
        elif penalty.name == "deadline":
            self.cost = 1.0 * (self.age > _own(penalty.limit, number))
        else:
            self.cost = self.age + 0.5

    def _ages_after(self, m, age, decoded):
        rule, older = self.rule, min(age + 1, self.rule.max_age)
        if self.random_arrivals:
            rate, age = _own(rule.traffic.rate, self.number), m if decoded and m else older
            kept = 0 if decoded or not m or not rule.traffic.buffer else min(m + 1, rule.max_age)
            return [(1, age, rate), (kept, age, 1 - rate)]
        if decoded:
            return [(1, m, 1.0)]
        if age == rule.max_age and rule.overflow == "wrap":
            return [(1, 1, 1.0)]
        return [(m % rule.max_rounds + 1, older, 1.0)]

    def matrix(self, decoded, end):
        """The moves [S, S], given the outcome and any next q that the same draw decided."""
        found = np.zeros((len(self.states),) * 2)
        number = {state: row for row, state in enumerate(self.states)}
        for row, (m, age, q) in enumerate(self.states):
            shadows = [(end, 1.0)] if self.drawn_together else list(enumerate(self.moves[q]))
            for (*ages, chance), (to, move) in itertools.product(
                self._ages_after(m, age, decoded), shadows
            ):
                found[row, number[(*ages, to)]] += chance * move
        return sparse.csr_array(found)


class Joint:
    """The joint states, and a transition matrix for each event, in the package's order."""

    def __init__(self, uplink):
        self.sources = sources = [Source(uplink, n) for n in range(uplink.radio.sources)]
        rows = np.array(list(itertools.product(*(range(len(one.states)) for one in sources))))
        self.m, self.age, self.q, self.cost = (
            np.stack([getattr(one, name)[rows[:, n]] for n, one in enumerate(sources)], 1)
            for name in ("m", "age", "q", "cost")
        )
        self.start = reduce(np.kron, [one.start for one in sources])
        ends = [range(len(one.moves) if one.drawn_together else 1) for one in sources]
        outcomes = itertools.product([0, 1], repeat=len(sources))
        self.events = list(itertools.product(outcomes, itertools.product(*ends)))
        self.moves = [
            sparse.csr_array(reduce(sparse.kron, map(Source.matrix, sources, decoded, end)))
            for decoded, end in self.events
        ]


def _partitions(members):
    if not members:
        yield []
        return
    for rest in _partitions(members[1:]):
        yield [(members[0],), *rest]
        for n, group in enumerate(rest):
            yield [*rest[:n], (members[0], *group), *rest[n + 1 :]]


def _layouts(radio, senders):
    """Each way for exactly these sources to send: a list of (share of the slot, queue)."""
    scheme = radio.scheme
    if scheme.name == "oma":
        yield [(scheme.shares_of(radio.sources)[n], (n,)) for n in senders]
        return
    if scheme.name == "hybrid" and len(senders) > 1:
        yield [(1 / len(senders), (n,)) for n in senders]
    parts = getattr(scheme, "subchannels", 1)
    longest = 1 if scheme.name == "tdma" else getattr(scheme, "max_superposed", None) or math.inf
    fixed = getattr(scheme, "order", None)
    for groups in _partitions(senders):
        if len(groups) <= parts and all(len(group) <= longest for group in groups):
            orders = [
                [tuple(n - 1 for n in fixed if n - 1 in group)]
                if isinstance(fixed, tuple)
                else itertools.permutations(group)
                for group in groups
            ]
            for queues in itertools.product(*orders):
                yield [(1 / parts, queue) for queue in queues]


def _powers_on_air(scenario, uplink, source, q, share, later):
    system, n = scenario.system, source.number
    if system.power_levels_db:
        powers = [10 ** (level / 10) / share for level in system.power_levels_db]
    else:
        gamma, gain = 2 ** (system.rate / share) - 1, source.chain.gains[q] if source.chain else 1
        thresholds = uplink.fadings[n].thresholds(system.levels) * gain * uplink.mean_gains[n]
        powers = (gamma * (1 + gamma) ** later / thresholds).tolist()
    peak = _own(system.peak_power_db, n)
    return [one for one in powers if peak is None or one <= 10 ** (peak / 10)]


def _queue_odds(scheme, rate, snr, fadings):
    """The chance of each outcome [2] * len(queue) in one part of the slot."""
    if len(snr) == 1:
        success = float(fadings[0].survival(exact((2**rate - 1) / snr[0] * (1 - 1e-12))))
        return np.array([1 - success, success])
    if scheme.order == "adaptive":
        odds = sic_odds.adaptive_outcomes(rate, exact([snr]), fadings)
    else:
        order = torch.arange(len(snr))[None]
        odds = sic_odds.ordered_outcomes(rate, exact([snr]), order, fadings, scheme.link)
    return odds.numpy().reshape([2] * len(snr))


def _actions(scenario, uplink, joint, ready, shadows):
    """Powers [A, N] and event odds [A, E] when the sources `ready` hold an update."""
    radio, sources, powers, odds = uplink.radio, joint.sources, [], []
    means = [
        float(uplink.mean_gains[n]) * (one.chain.gains[q] if one.chain else 1)
        for n, (one, q) in enumerate(zip(sources, shadows, strict=True))
    ]
    known = {}

    def chance(layout, on_air, decoded, ends):
        found, fadings = float(all(n in on_air for n in np.flatnonzero(decoded))), {}
        for n, (one, q, end) in enumerate(zip(sources, shadows, ends, strict=True)):
            found *= one.moves[q][end] if one.drawn_together else 1
            fadings[n] = one.chain.fadings[q][end] if one.drawn_together else uplink.fadings[n]
        for share, queue in layout:
            snr, own = tuple(on_air[n] * means[n] for n in queue), tuple(map(fadings.get, queue))
            if (key := (share, snr, own)) not in known:
                known[key] = _queue_odds(radio.scheme, radio.rate / share, snr, own)
            found *= known[key][tuple(decoded[n] for n in queue)]
        return found

    groups = (itertools.combinations(ready, size) for size in range(len(ready) + 1))
    for layout in (one for senders in itertools.chain(*groups) for one in _layouts(radio, senders)):
        places = {
            n: (share, len(queue) - 1 - queue.index(n)) for share, queue in layout for n in queue
        }
        menus = [
            _powers_on_air(scenario, uplink, sources[n], shadows[n], *places[n]) for n in places
        ]
        for picked in itertools.product(*menus):
            on_air = dict(zip(places, picked, strict=True))
            powers.append(
                [on_air[n] * places[n][0] if n in places else 0 for n in range(len(means))]
            )
            odds.append([chance(layout, on_air, *event) for event in joint.events])
    return np.array(powers), np.array(odds)


def occupancy_optimum(scenario):
    """The least cost, from the linear programme over state–action frequencies."""
    uplink = scenario.build()
    joint, radio, contexts = Joint(uplink), uplink.radio, defaultdict(list)
    for row, (m, q) in enumerate(zip(joint.m, joint.q, strict=True)):
        contexts[tuple(np.flatnonzero(m)), tuple(q)].append(row)
    costs, powers, balances = [], [], []
    stay = sparse.eye_array(len(joint.m), format="csr")
    for (ready, shadows), rows in contexts.items():
        power, odds = _actions(scenario, uplink, joint, ready, shadows)
        inflow = sum(sparse.kron(move[rows], odds[:, [e]]) for e, move in enumerate(joint.moves))
        balances.append(sparse.kron(stay[rows], np.ones((len(odds), 1))) - inflow)
        costs.append(np.repeat(joint.cost[rows] @ radio.weights.numpy(), len(odds)))
        powers.append(np.tile(power, (len(rows), 1)))
    cost, limited = np.concatenate(costs), radio.limited.numpy()
    found = optimize.linprog(
        cost,
        A_ub=np.vstack(powers).T[limited],
        b_ub=radio.budgets.numpy()[limited],
        A_eq=sparse.vstack([sparse.vstack(balances).T, np.ones((1, len(cost)))]),
        b_eq=np.append(np.zeros(len(joint.m)), 1),
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    assert found.success
    return found.fun


def time_average(policy, uplink):
    """A joint table's figures [N, ...] by name, from powers of its full transition matrix."""
    joint, radio = Joint(uplink), uplink.radio
    parts = (joint.m, joint.age, joint.q)[: 2 + bool(radio.ages.chains)]
    state = AgeState(*map(torch.from_numpy, parts))
    rows, odds, power = policy.ages.joint_index(state), 0, 0
    for choice, chance in zip(policy.choice[0, rows].T, policy.probability[0, rows].T, strict=True):
        action = type(policy.actions)(*(part[0, choice] for part in policy.actions))
        action = action._replace(power=action.power * (state.round > 0))
        odds = odds + (chance[:, None] * uplink.outcome_probabilities(action, state.shadow)).numpy()
        power = power + (chance[:, None] * action.power).numpy()
    matrix = sum(odds[:, [event]] * move.toarray() for event, move in enumerate(joint.moves))
    matrix = (matrix + np.eye(len(matrix))) / 2  # laziness removes any period
    for _ in range(14):
        matrix = matrix @ matrix
    share = joint.start @ matrix
    decoded = share[:, None] * (odds @ np.array([decoded for decoded, _ in joint.events]))
    return {
        "aoi_per_source": share @ (joint.age + 0.5),
        "cost_per_source": share @ joint.cost,
        "power": share @ power,
        "cap_share": share @ (joint.age == radio.ages.max_age),
        "shares": np.array([np.bincount(age, share)[1:] for age in joint.age.T]),
        "peak_age": (decoded * joint.age).sum(0) / decoded.sum(0),
    }
