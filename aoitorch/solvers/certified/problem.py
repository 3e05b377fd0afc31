"""A decision problem as the solvers see it: a list of actions and what each one does."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from aoitorch.errors import TooLargeError
from aoitorch.evaluation import chain
from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeRule
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU
from aoitorch.model.uplink import Uplink

MOST_ACTIONS = 2_500_000
LARGEST_CAP = 2**17
MOST_PAIRS = 10**11  # states × actions
_SMALLEST_USEFUL_CAP = 16
_COARSE_LEVELS = 6


@dataclass(frozen=True, eq=False)
class Problem:
    """Float64, on the CPU. Action 0 is silence."""

    ages: AgeRule
    weights: Tensor  # [N]
    actions: Transmission  # [A, N]
    outcomes: Tensor  # [A, 2^N] probabilities
    first_tried: Tensor | None = None  # [A] bool: the actions to start with; None means all

    @classmethod
    def of(cls, uplink: Uplink) -> "Problem":
        radio = uplink.radio
        check_size(radio)
        choices = radio.choices()
        actions = radio.transmit(*choices)
        alone = (choices.level < radio.idle).sum(1) <= 1
        steps = max(2, _COARSE_LEVELS // max(1, radio.sources - 1))
        coarse = torch.linspace(0, 1, steps, device=CPU) ** 2 * 0.7 * radio.idle
        on_grid = torch.isin(choices.level, coarse.long()) | (choices.level == radio.idle)
        outcomes = uplink.outcome_probabilities(actions)
        return cls(radio.ages, radio.weights, actions, outcomes, alone | on_grid.all(1))

    @property
    def sources(self) -> int:
        return len(self.weights)

    def fits(self, ages: AgeRule) -> bool:
        return _fits(ages, self.sources, len(self.outcomes))


def _fits(ages: AgeRule, sources: int, actions: int) -> bool:
    return (
        chain.fits(ages, sources)
        and ages.max_age <= LARGEST_CAP
        and actions <= MOST_ACTIONS
        and ages.count(sources) * actions <= MOST_PAIRS
    )


def check_size(radio: Radio, every_age: bool = False) -> None:
    """Refuse a joint problem that cannot fit, before anything is allocated."""
    ages, sources = radio.ages, radio.sources
    if not every_age and ages.overflow == "saturate":
        ages = ages.capped(max(_SMALLEST_USEFUL_CAP, 2 * ages.max_rounds))
    actions = radio.scheme.count_choices(sources, radio.levels)
    if not _fits(ages, sources, actions):
        raise TooLargeError(
            f"the exact {radio.scheme.name} problem is too large: about "
            f"{_rounded(radio.ages.count(sources))} states and {_rounded(actions)} actions; lower "
            "system.sources, system.levels, system.max_age or system.max_rounds"
        )


def _rounded(count: int) -> str:
    """Two digits, for integers beyond the range of floats too."""
    exponent = math.floor(math.log10(count))
    return str(count) if exponent < 5 else f"{10 ** (math.log10(count) - exponent):.1f}e{exponent}"
