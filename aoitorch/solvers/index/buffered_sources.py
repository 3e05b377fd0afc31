"""One-source MDPs with random arrivals into a buffer, which `Arrivals` evaluates."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from aoitorch.evaluation.arrivals import Arrivals, Diagonals, diagonals_of
from aoitorch.model.age_process import with_ages
from aoitorch.model.process import Process
from aoitorch.model.tensors import CPU, exact
from aoitorch.model.uplink import Uplink
from aoitorch.solvers.index.age_sources import MOST_STATES, MOST_WORK, age_costs, saving_guess
from aoitorch.solvers.index.positions import ActionSet
from aoitorch.solvers.index.sources import Evaluation, Layout, Sources, near_cap

_CELLS_AT_ONCE = 2**17  # classes × ages², so that they stay in the cache


@dataclass(frozen=True, eq=False)
class BufferedSources(Sources):
    """Each state is a layer of its own."""

    diagonals: Diagonals
    rate: Tensor  # [n] of arrivals

    @classmethod
    def of(cls, uplink: Uplink, process: Process, actions: ActionSet, count: Tensor) -> Self:
        radio, process = uplink.radio, with_ages(process)
        diagonals, ages = diagonals_of(process.grid), process.max_age
        age = diagonals.age
        cell = torch.arange(len(age), device=CPU)
        layout = Layout(cell, process.states(1, CPU).can_send, near_cap(age + 1))
        cost, rate = age_costs(process, radio), exact(process.traffic.arrival_rate)
        ends = cost.new_ones(len(cost), 1, 1)
        links = exact(count), radio.budgets, actions.power, actions.success, ends
        scales = cost[:, -1] / ages, cost[:, -1]
        return cls(layout, *links, cost[:, age], *scales, diagonals, rate.expand(len(cost)))

    @staticmethod
    def fits(process: Process, classes: int) -> bool:
        ages = with_ages(process).max_age
        return classes * process.count() <= MOST_STATES and classes * ages**3 <= MOST_WORK

    def first_guess(self, wait: int) -> tuple[Tensor, Tensor]:
        age, ages = self.diagonals.age, len(self.diagonals.round)
        cost, saved = self.cost[:, :ages], saving_guess(self.cost[:, :ages])
        return cost[:, min(ages, wait) - 1] + self.unit, saved[:, age, None, None]

    def silent_cost(self) -> Tensor:
        return self.cost[:, -1]

    def _evaluate(self, sent: Tensor, won: Tensor, ends: Tensor, cost: Tensor) -> Evaluation:
        return Arrivals(self.diagonals, self.rate, won[..., 0, 0], cost[..., 0])

    @property
    def _batch(self) -> int:
        return _CELLS_AT_ONCE // len(self.diagonals.older)
