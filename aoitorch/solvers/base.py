"""What every solver returns."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from aoitorch.evaluation.exact import evaluate_exactly
from aoitorch.evaluation.performance import Performance
from aoitorch.model.schemes import SeparableScheme
from aoitorch.model.tensors import CPU
from aoitorch.model.uplink import Uplink
from aoitorch.policies.table import TablePolicy
from aoitorch.settings import Named, Real


@dataclass(frozen=True, eq=False)
class Solution:
    uplink: Uplink  # with any free shares chosen
    policy: TablePolicy
    performance: Performance  # of `policy`, exact
    lower_bound: float  # no policy within the budgets has a lower AoI
    multipliers: Tensor  # [N] AoI per unit of power
    converged: bool
    notes: tuple[str, ...] = ()  # the solver's own warnings
    details: dict[str, Any] = field(default_factory=dict)  # and its own result fields

    @property
    def aoi(self) -> float:
        return self.performance.aoi

    @property
    def warnings(self) -> list[str]:
        radio, superposes = self.uplink.radio, self.performance.overlap_share > 1e-3
        caveats = radio.scheme.caveats(self.uplink.fadings) if superposes else []
        return [*self.notes, *caveats, *self.performance.warnings(radio)]

    def record(self) -> dict[str, Any]:
        """The content of result.json, but for its format number."""
        radio = self.uplink.radio
        record = self.performance.record(radio) | {
            "lower_bound": self.lower_bound,
            "multipliers": self.multipliers.tolist(),
            "converged": self.converged,
            "table_max_age": self.policy.ages.max_age,
        }
        if isinstance(radio.scheme, SeparableScheme):
            record["shares"] = list(radio.scheme.shares_of(radio.sources))
        return record | self.details | {"warnings": self.warnings}


class Solver(Named):
    """The `solver` config group."""

    group: ClassVar[str] = "solver"
    package: ClassVar[str] = "aoitorch.solvers"

    tolerance: Real = Field(default=1e-4, ge=1e-9, le=0.1, description="a gap from 1e-9 to 0.1")

    @abstractmethod
    def solve(self, uplink: Uplink, device: torch.device = CPU) -> Solution:
        """Raises TooLargeError at once if the problem cannot fit."""


def compared_with(optimum: Solution, policy: TablePolicy, name: str, tolerance: float) -> Solution:
    """The solution that is `policy`, with its distance from the optimum and from the budgets."""
    performance = evaluate_exactly(policy, optimum.uplink)
    gap, excess = performance.aoi / optimum.aoi - 1, performance.overspend(optimum.uplink.radio)
    notes = list(optimum.notes)
    if gap > tolerance:
        notes.append(f"{name} ends {gap:.3%} above the certified optimum of {optimum.aoi:.6g}")
    if excess > 1e-6:
        notes.append(f"{name} overspends a budget by {excess:.3%}")
    details = optimum.details | {
        "optimum": optimum.aoi,
        "gap": gap,
        "budget_excess": max(0, excess),
    }
    return replace(
        optimum, policy=policy, performance=performance, notes=tuple(notes), details=details
    )
