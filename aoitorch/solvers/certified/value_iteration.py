"""The unconstrained problem that a price on each source's power leaves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from aoitorch.evaluation.chain import markov_chain
from aoitorch.evaluation.space import Chain, state_space
from aoitorch.model.process import Process
from aoitorch.model.tensors import exact
from aoitorch.solvers.certified.backup import ActionSearch
from aoitorch.solvers.certified.problem import Problem

_MOST_SWEEPS = 60
_MOST_KEPT = 3


@dataclass(frozen=True, eq=False)
class Column:
    """A deterministic policy with its exact long-run averages."""

    choice: Tensor  # [S] action numbers
    occupancy: Tensor  # [S]
    cost: float
    power: Tensor  # [N]


class PricedProblem:
    """Minimises the mean of Σ wₙf(Δₙ) + βₙPₙ on the states of one capped process."""

    def __init__(self, problem: Problem, ages: Process, search: ActionSearch) -> None:
        self.problem, self.ages, self.search = problem, ages, search
        self.space = state_space(ages, problem.sources)
        self.age_cost = ages.cost(self.space.states, torch.float64) @ problem.weights
        context = self.space.context
        self.silence = context.new_tensor(problem.starts)[context]
        self._members = context.argsort(stable=True).split(context.bincount().tolist())
        self._kept: dict[tuple[int, float], tuple[Tensor, Chain]] = {}

    def column(self, choice: Tensor, chain: Chain | None = None) -> Column:
        occupancy = (chain or self._chain(choice, 1.0)).occupancy
        power = occupancy @ self.problem.actions.power[choice]
        return Column(choice, occupancy, float(occupancy @ self.age_cost), power)

    def first_guess(self, prices: Tensor) -> Tensor:
        """The greedy actions for values that grow like the cost so far of each age."""
        age, cost = exact(self.space.states.age), self.ages.penalty.of
        values = age * (cost(age) - cost(torch.ones_like(age)) + 1) @ self.problem.weights / 2
        following = self.space.following(values)
        return self.search.improve(following, prices, self.silence, False, self._members)[1]

    def solve(
        self,
        prices: Tensor,
        choice: Tensor,
        tolerance: float,
        everywhere: bool = False,
        discount: float = 1.0,
    ) -> tuple[Column, float]:
        """Value iteration from the policy `choice`, with each sweep's policy evaluated exactly.

        For any values V, no policy's mean cost is below min_s (TV − V)(s), where T is the Bellman
        operator (Odoni's bound). The sweeps stop when that bound is within `tolerance` (absolute)
        of the current policy's mean cost, or the policy repeats. The policy and the bound are
        returned; the bound holds even at the sweep limit. It covers every action if `everywhere`,
        and otherwise the working set. With a discount below 1 it only serves as the stopping rule.
        """
        for sweep in range(_MOST_SWEEPS):
            chain = self._chain(choice, discount)
            gain, values = chain.values(
                self.age_cost + (self.problem.actions.power @ prices)[choice]
            )
            following = discount * self.space.following(values)
            for searched_all in (False, True) if everywhere else (False,):
                best, improved = self.search.improve(
                    following, prices, choice, searched_all, self._members
                )
                bound = float((self.age_cost + best - values).min())
                done = gain - bound <= tolerance or torch.equal(improved, choice)
                done = done or sweep == _MOST_SWEEPS - 1
                if not done:
                    break
            if done:
                break
            choice = improved
        self._kept[id(choice), discount] = choice, chain  # holding `choice` keeps its id unique
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return self.column(choice, chain if discount == 1 else None), bound

    def _chain(self, choice: Tensor, discount: float) -> Chain:
        """Searches restart from recent policies, so their factorised chains are kept."""
        return self._kept.get((id(choice), discount), (None, None))[1] or markov_chain(
            self.space, discount * self.problem.outcomes.index_select(0, choice)
        )
