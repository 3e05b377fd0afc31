"""Updates that arrive at random, each replacing the one before it."""

import math
from typing import Annotated, ClassVar

from pydantic import Field, StrictBool
from torch import Tensor

from aoitorch.model.traffic.base import Traffic
from aoitorch.settings import Real

Rate = Annotated[Real, Field(ge=1e-4, le=1)]
# An update waits for d slots with a chance of at most (1 − rate)^d. Waits rarer than this are not
# told apart, which moves the AoI by about this much, relative, and spares most of the states.
_NEGLIGIBLE = 1e-8


class Bernoulli(Traffic):
    """Updates arrive at random."""

    name: str = "bernoulli"
    may_be_empty: ClassVar[bool] = True
    ages_alike: ClassVar[bool] = True

    rate: Rate | tuple[Rate, ...] = Field(
        default=0.5,
        description="the chance of a fresh update in a slot, from 1e-4 to 1, one value or one "
        "for each source",
    )
    """How often updates arrive."""
    buffer: StrictBool = Field(
        default=True, description="true to keep an undelivered update, or false to drop it"
    )
    """Whether a source keeps its newest update until it is delivered."""

    @property
    def arrival_rate(self) -> float | tuple[float, ...]:
        return self.rate

    def largest_round(self, max_rounds: int, max_age: int) -> int:
        slowest = min(self.rate) if isinstance(self.rate, tuple) else self.rate
        if not self.buffer or slowest == 1:
            return 1
        return min(max_age, math.ceil(math.log(_NEGLIGIBLE) / math.log1p(-slowest)))

    def advance(self, held: Tensor, lost: Tensor, largest: int) -> Tensor:
        kept = held.clamp(max=int(self.buffer)).mul_(lost)
        return kept.mul_(held + 1).clamp_(max=largest)
