"""The age itself, so that the cost is the AoI."""

from typing import ClassVar

from torch import Tensor

from aoitorch.model.ages import SLOT_AGE_OFFSET
from aoitorch.model.penalties.base import Penalty


class Linear(Penalty):
    """The cost is the age itself."""

    name: str = "linear"
    quantity: ClassVar[str] = "AoI"

    def of(self, age: Tensor) -> Tensor:
        return age + SLOT_AGE_OFFSET

    @property
    def unit(self) -> str:
        return "slots"
