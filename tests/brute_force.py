"""Second methods, which share only the outcome probabilities with the package."""

import itertools

import numpy as np
from scipy import optimize, sparse


def _step(state, decoded, rule):
    m, age = state
    if decoded:
        return 1, m
    if age == rule.max_age and rule.overflow == "wrap":
        return 1, 1
    return m % rule.max_rounds + 1, min(age + 1, rule.max_age)


def joint_model(radio):
    """Ages [S, N], and each outcome's transition matrix, in the package's state order."""
    rule = radio.ages
    own = [(m, age) for m in range(1, rule.max_rounds + 1) for age in range(m, rule.max_age + 1)]
    states = list(itertools.product(own, repeat=radio.sources))
    number = {state: index for index, state in enumerate(states)}
    moves = []
    for outcome in itertools.product([0, 1], repeat=radio.sources):
        after = [number[tuple(map(_step, state, outcome, [rule] * len(state)))] for state in states]
        moves.append(sparse.eye_array(len(states), format="csr")[after])
    return np.array(states)[..., 1], moves


def occupancy_optimum(uplink):
    """The least AoI, from the linear programme over state–action frequencies."""
    radio = uplink.radio
    actions = radio.transmit(*radio.choices())
    odds, power = uplink.outcome_probabilities(actions).numpy(), actions.power.numpy()
    age, moves = joint_model(radio)
    inflow = sum(sparse.kron(move.T, odds[None, :, outcome]) for outcome, move in enumerate(moves))
    outflow = sparse.kron(sparse.eye_array(len(age)), np.ones((1, len(odds))))
    found = optimize.linprog(
        np.repeat((age + 0.5) @ radio.weights.numpy(), len(odds)),
        A_ub=np.tile(power.T, len(age)),
        b_ub=radio.budgets.numpy(),
        A_eq=sparse.vstack([outflow - inflow, np.ones((1, outflow.shape[1]))]),
        b_eq=np.append(np.zeros(len(age)), 1),
    )
    assert found.success
    return found.fun


def time_average(policy, uplink):
    """AoI, power and cap share [N] of a joint table, by powers of its full transition matrix."""
    radio = uplink.radio
    policy = policy.extended(radio.ages.max_age)
    actions = type(policy.actions)(*(part[0] for part in policy.actions))
    odds = policy.average(uplink.outcome_probabilities(actions)).numpy()
    age, moves = joint_model(radio)
    matrix = sum(odds[:, [outcome]] * move.toarray() for outcome, move in enumerate(moves))
    matrix = (matrix + np.eye(len(age))) / 2  # laziness removes any period
    for _ in range(22):
        matrix = matrix @ matrix
    share = matrix[0] / matrix[0].sum()
    power = policy.average(actions.power).numpy()
    return share @ (age + 0.5), share @ power, share @ (age == radio.ages.max_age)
