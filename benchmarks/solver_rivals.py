"""The certified solver beside QuantEcon and mdpsolver. Needs the bench extra.

Usage: python benchmarks/solver_rivals.py LEVELS [quantecon] [mdpsolver]

Each rival solves the priced problems that our multiplier search poses at the full age cap, warm
started from its last answer. It is charged for building its model and for those solves, but not for
the search or for evaluating its policies. We are charged for everything.
"""

import sys
from collections.abc import Iterator

import numpy as np
import torch
from common import print_header, print_row, timed
from scipy import sparse
from torch import Tensor

from aoitorch.api import Scenario
from aoitorch.model.tensors import CPU
from aoitorch.solvers.certified.backup import ActionSearch
from aoitorch.solvers.certified.planner import Planner
from aoitorch.solvers.certified.problem import Problem
from aoitorch.solvers.certified.solver import Certified
from aoitorch.solvers.certified.value_iteration import PricedProblem

DISCOUNT = 0.9999  # QuantEcon has no average-cost criterion
ACCURACY = 1e-3  # of the mean cost, which is about 15: the certificate's 1e-4, or a little looser


def quantecon(priced: PricedProblem, prices: list[Tensor]) -> Iterator[np.ndarray]:
    from quantecon.markov import DiscreteDP

    odds, successors = priced.problem.outcomes.numpy(), priced.space.successors.int().numpy()
    (actions, outcomes), states = odds.shape, len(successors)
    entries = np.tile(odds.ravel(), states), np.repeat(successors, actions, axis=0).ravel()
    starts = np.arange(0, len(entries[0]) + 1, outcomes, dtype=np.int32)
    moves = sparse.csr_matrix((*entries, starts), shape=(states * actions, states))
    pairs = np.repeat(np.arange(states), actions), np.tile(np.arange(actions), states)
    model, values = DiscreteDP(np.zeros(states * actions), moves, DISCOUNT, *pairs), None
    for price in prices:
        model.R[:] = rewards(priced, price).ravel()
        found = model.solve("modified_policy_iteration", values, ACCURACY / (1 - DISCOUNT))
        values = found.v
        yield found.sigma


def mdpsolver(priced: PricedProblem, prices: list[Tensor]) -> Iterator[np.ndarray]:
    from mdpsolver import model

    odds, start = priced.problem.outcomes.tolist(), {}
    columns = [[row] * len(odds) for row in priced.space.successors.tolist()]
    for price in prices:
        solver = model()  # its rewards cannot be replaced
        reward = rewards(priced, price).tolist()
        solver.mdp(DISCOUNT, reward, tranMatProbs=[odds] * len(columns), tranMatColumns=columns)
        solver.solve(
            "mpi", ACCURACY / (1 - DISCOUNT), makeFinalCheck=False, parallel=False, **start
        )
        start = {"initPolicy": solver.getPolicy(), "initValueVector": solver.getValueVector()}
        yield np.array(start["initPolicy"])


def rewards(priced: PricedProblem, price: Tensor) -> np.ndarray:
    return -(priced.age_cost[:, None] + priced.problem.actions.power @ price).numpy()


def searched_cuts(problem: Problem, budgets: Tensor) -> list:
    """The multipliers of one whole search on the full problem, with their proven costs."""
    planner = Planner(
        Problem(problem.ages, problem.weights, problem.actions, problem.outcomes), 1e-4
    )
    planner.first_ages = problem.ages
    assert planner.solve(budgets).converged
    return planner.cuts


if __name__ == "__main__":
    torch.set_num_threads(1)
    levels, names = int(sys.argv[1]), sys.argv[2:] or ["quantecon", "mdpsolver"]

    def priced_problem(levels: int, max_age: int) -> tuple[PricedProblem, object]:
        uplink = Scenario.parse({"system": {"levels": levels, "max_age": max_age}}).build()
        problem = Problem.of(uplink)
        return PricedProblem(problem, problem.ages, ActionSearch(problem, CPU)), uplink

    priced, uplink = priced_problem(levels, 20)
    cuts = searched_cuts(priced.problem, uplink.radio.budgets)
    prices = [cut.prices for cut in cuts]
    solution, ours = timed(lambda: Certified().solve(uplink))
    print_header("K", "solver", "CPU s", "× ours", "cost at the last multipliers")
    print_row([levels, "aoitorch", f"{ours:.2f}", 1, f"{cuts[-1].floor:.4f}"])
    for name in names:
        rival = {"quantecon": quantecon, "mdpsolver": mdpsolver}[name]
        list(rival(priced_problem(3, 5)[0], prices[:1]))  # imports and compilation are free
        policies, seconds = timed(lambda rival=rival: list(rival(priced, prices)))
        last = priced.column(torch.from_numpy(policies[-1]).long())
        cost = last.cost + float(last.power @ prices[-1])
        label = f"{name}, {len(prices)} multipliers"
        print_row([levels, label, f"{seconds:.1f}", f"{seconds / ours:.0f}", f"{cost:.4f}"])
