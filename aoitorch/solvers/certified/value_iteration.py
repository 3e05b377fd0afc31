"""The unconstrained problem that a price on each source's power leaves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from aoitorch.evaluation.chain import Chain, state_space
from aoitorch.model.ages import SLOT_AGE_OFFSET, AgeRule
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
    aoi: float
    power: Tensor  # [N]


class PricedProblem:
    """Minimises the mean of Σ wₙ(Δₙ + ½) + βₙPₙ on the states of one age rule."""

    def __init__(self, problem: Problem, ages: AgeRule, search: ActionSearch) -> None:
        self.problem, self.ages, self.search = problem, ages, search
        self.space = state_space(ages, problem.sources)
        self.age_cost = (exact(self.space.states.age) + SLOT_AGE_OFFSET) @ problem.weights
        self._kept: dict[tuple[int, float], tuple[Tensor, Chain]] = {}

    def column(self, choice: Tensor, chain: Chain | None = None) -> Column:
        occupancy = (chain or self._chain(choice, 1.0)).occupancy
        power = occupancy @ self.problem.actions.power[choice]
        return Column(choice, occupancy, float(occupancy @ self.age_cost), power)

    def first_guess(self, prices: Tensor) -> Tensor:
        """The greedy actions for values that grow with the square of each age."""
        values = exact(self.space.states.age) ** 2 @ self.problem.weights / 2
        silence = torch.zeros_like(self.space.successors[:, 0])
        return self.search.improve(values[self.space.successors], prices, silence, False)[1]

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
            following = discount * values.take(self.space.successors)
            for searched_all in (False, True) if everywhere else (False,):
                best, improved = self.search.improve(following, prices, choice, searched_all)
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
        return self._kept.get((id(choice), discount), (None, None))[1] or Chain(
            self.space, discount * self.problem.outcomes.index_select(0, choice)
        )
