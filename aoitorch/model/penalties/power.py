"""A power of the age."""

from typing import Annotated

from pydantic import Field
from torch import Tensor

from aoitorch.model.penalties.base import Penalty
from aoitorch.model.source_option import source_values
from aoitorch.settings import Real

Exponent = Annotated[Real, Field(ge=0.1, le=5)]  # the largest age to the 5th still fits float32


class Power(Penalty):
    """The cost is a power of the age."""

    name: str = "power"
    exponent: Exponent | tuple[Exponent, ...] = Field(
        default=2.0,
        description="the power of the age, from 0.1 to 5, one value or one for each source",
    )
    """How steeply the cost grows with the age."""

    def of(self, age: Tensor) -> Tensor:
        return age ** source_values(self.exponent, age.device, age.dtype)

    @property
    def unit(self) -> str:
        return "mean Δ^" + ("a" if isinstance(self.exponent, tuple) else f"{self.exponent:g}")
