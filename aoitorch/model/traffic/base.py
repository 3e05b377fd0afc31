"""What every kind of traffic provides."""

from abc import abstractmethod
from typing import ClassVar, Self

from torch import Tensor

from aoitorch.model.source_option import SourceOption


class Traffic(SourceOption):
    """The `traffic` config group: how m, the age of the update that a source holds, moves.

    After each slot `advance` moves m. Then, with the chance `arrival_rate`, a fresh update arrives
    and sets m to 1.
    """

    group: ClassVar[str] = "traffic"
    package: ClassVar[str] = "aoitorch.model.traffic"
    may_be_empty: ClassVar[bool] = False  # whether m can be 0: no update, so nothing to send

    def largest_round(self, max_rounds: int, max_age: int) -> int:
        """The largest m, given `system.max_rounds` and the age cap."""
        return max_rounds

    @abstractmethod
    def advance(self, held: Tensor, lost: Tensor, largest: int) -> Tensor:
        """The next m [..., N], at most held + 1. `lost` is 0 where decoded, and otherwise 1."""

    @property
    def arrival_rate(self) -> float | tuple[float, ...] | None:
        """The chance of an arrival in a slot, for all sources or for each; or None."""
        return None

    def with_arrival_rate(self, rates: tuple[float, ...]) -> Self:
        """The same traffic with another `arrival_rate`, such as an agent's estimate."""
        return self.model_copy(update={"rate": rates})
