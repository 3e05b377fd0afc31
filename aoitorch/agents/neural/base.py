"""What the neural agents share: the network, the prices of power, and the closing calibration."""

import math
from abc import abstractmethod
from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from aoitorch.agents import multipliers
from aoitorch.agents.base import Agent, Learner, RunPlan
from aoitorch.agents.neural.scales import scales_of
from aoitorch.agents.tabular.layout import spread_levels
from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeState
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU, exact
from aoitorch.policies.base import Policy
from aoitorch.policies.heads import Heads
from aoitorch.policies.network import NetworkPolicy
from aoitorch.policies.seating import Seating
from aoitorch.settings import Real, Whole, per_source

_STEPS = 2000  # of a run of the default length
_FEWEST_COPIES = 64
_LAST_RATE = 0.05  # the learning rate falls to this share of its first value
# Long at first: with few levels, spending stays flat over wide ranges of a price.
_CALIBRATION_STEPS = (1.0, 0.007)
_SETTLING = 0.45  # the share of the calibration that passes before its prices are averaged
_SLOTS_PER_PACE = 64  # at least this many make one step of the prices, so that few are clipped
Price = Annotated[Real, Field(ge=1e-20, le=1e20)]


class Neural(Learner):
    """The keys of both neural agents."""

    hidden: Whole = Field(default=48, ge=4, le=1024, description="a whole number, 4 to 1024")
    """The width of the two hidden layers."""
    levels: Whole = Field(default=24, ge=1, le=256, description="a whole number, 1 to 256")
    """The transmitting levels in use."""
    max_together: Whole = Field(default=32, ge=1, le=256, description="a whole number, 1 to 256")
    """The most sources that interfere in, or split, one slot."""
    learning_rate: Real = Field(default=0.005, gt=0, le=0.1, description="above 0, up to 0.1")
    """Adam's learning rate at the start."""
    temperature_start: Real = Field(default=0.5, ge=1e-3, le=100, description="0.001 to 100")
    """The temperature of exploration at the start."""
    temperature_end: Real = Field(default=0.05, ge=1e-3, le=100, description="0.001 to 100")
    """The temperature of exploration when learning ends."""
    multiplier_step: Real = Field(default=0.01, gt=0, le=1, description="a number above 0, up to 1")
    """The step on the logarithm of each price of power."""
    calibration: Real = Field(
        default=0.45, ge=0, le=0.9, description="a share of the run, 0 to 0.9"
    )
    """The last part of the run, which only sets the prices of power."""
    fixed_multiplier: Price | tuple[Price, ...] | None = Field(
        default=None,
        description="null, or numbers from 1e-20 to 1e20, one value or one for each source",
    )
    """A constant price of power, in AoI per unit of power; the budgets are then not enforced."""

    def default_slots(self, radio: Radio) -> int:
        return _STEPS * _most_copies(radio.sources)


def _most_copies(sources: int) -> int:
    return max(8, min(512, int(1450 / math.sqrt(sources)), 2**14 // sources))


def between(start: float, end: float, done: float) -> float:
    """A geometric schedule."""
    return float(start * (end / start) ** done)


class NeuralAgent(Agent):
    """Learns, and then stops the network to calibrate the prices on the frozen rule's spending.

    Costs are in units of `self.unit`, and a batch has R = copies × G rows, as in `Seating`.
    """

    learned: ClassVar[tuple[str, ...]] = (
        *("heads", "optimiser", "log_price", "spent", "slots_heard"),
        *("mean_log_price", "averaged", "curves"),
    )

    def __init__(
        self, settings: Neural, radio: Radio, budget: RunPlan, generator: torch.Generator
    ) -> None:
        self.shared, device = settings, budget.device
        levels = spread_levels(radio, settings.levels)
        seating = Seating.of(radio, levels, settings.max_together)
        scales = scales_of(radio, seating, levels)
        self.radio, self.seating = radio.to(device), seating.to(device)
        self.groups, self.unit = len(seating.power), scales.unit.to(device)
        wanted = max(_FEWEST_COPIES, budget.slots // _STEPS)
        self.copies = min(wanted, _most_copies(radio.sources), budget.slots)
        self.discount = 1 - 0.5 / scales.ages.max_age
        self.heads = Heads(scales.ages, scales.inputs.to(device), settings.hidden)
        self.heads.randomise(generator)
        self.optimiser = torch.optim.Adam(self.heads.parameters(), betas=(0.9, 0.99), fused=True)

        self._log_scale = (radio.weights / radio.budgets / scales.unit).log().float().to(device)
        self.log_price, self._learning_share = scales.first_log_price, 1 - settings.calibration
        if (fixed := settings.fixed_multiplier) is not None:
            price = exact(per_source(fixed, radio.sources, "agent.fixed_multiplier"))
            self.log_price = (price * radio.budgets / radio.weights).log().float()
            self._learning_share = 1.0
        self.log_price = self.mean_log_price = self.log_price.to(device)
        self.spent, self.slots_heard, self.averaged = torch.zeros_like(self.log_price), 0, 0
        pace = float(scales.inputs.pace.max())
        self._slots_per_price_step = _SLOTS_PER_PACE * pace
        # About two standard errors of the measured power are left unspent.
        measured = max(1.0, budget.slots * settings.calibration * (1 - _SETTLING))
        self._target_load = 1 - min(0.2, 2 * math.sqrt(pace / measured))
        self.curves: dict[str, float] = {}

    @abstractmethod
    def explore(self, state: AgeState, done: float, generator: torch.Generator) -> Transmission:
        """As `act`, when the share `done` of the learning has passed."""

    @abstractmethod
    def improve(
        self,
        state: AgeState,
        power: Tensor,
        following: AgeState,
        done: float,
        generator: torch.Generator,
    ) -> None:
        """Take in the outcome of the last `explore`, and tell `reprice` what was spent."""

    def act(self, state: AgeState, progress: float, generator: torch.Generator) -> Transmission:
        if progress >= self._learning_share:
            return self._greedy(self.log_price).act(state, generator)
        with torch.no_grad():
            return self.explore(state, progress / self._learning_share, generator)

    def learn(
        self,
        state: AgeState,
        action: Transmission,
        decoded: Tensor,
        following: AgeState,
        progress: float,
        generator: torch.Generator,
    ) -> None:
        if progress < self._learning_share:
            self.averaged = 0  # the run may have been resumed with more slots
            with torch.enable_grad():
                done = progress / self._learning_share
                self.improve(state, action.power, following, done, generator)
            return
        done = (progress - self._learning_share) / (1 - self._learning_share)
        self.reprice(action.power, between(*_CALIBRATION_STEPS, done))
        if done < _SETTLING:
            self.averaged = 0
        else:
            self.averaged += 1
            self.mean_log_price = self.mean_log_price.lerp(self.log_price, 1 / self.averaged)

    def reprice(self, power: Tensor, step_size: float) -> None:
        """Move the prices by the overspend in these slots [..., N], once there are enough."""
        if self.shared.fixed_multiplier is not None:
            return
        self.spent = self.spent + power.flatten(0, -2).sum(0)
        self.slots_heard += power[..., 0].numel()
        if self.slots_heard >= self._slots_per_price_step:
            load = self.spent / self.slots_heard / self.radio.budgets / self._target_load
            self.log_price = multipliers.log_price_step(self.log_price, load, step_size)
            self.spent, self.slots_heard = torch.zeros_like(self.spent), 0

    def descend(self, loss: Tensor, done: float, throttle: float = 1.0) -> None:
        rate = throttle * self.shared.learning_rate * (1 - (1 - _LAST_RATE) * done)
        self.optimiser.param_groups[0]["lr"] = rate
        self.optimiser.zero_grad()
        loss.backward()
        self.optimiser.step()

    def temperature(self, done: float) -> float:
        return between(self.shared.temperature_start, self.shared.temperature_end, done)

    def age_cost(self, age: Tensor) -> Tensor:
        """Each group's cost [R] at ages [..., N]."""
        cost = age.clamp(max=self.heads.ages.max_age) * (self.radio.weights / self.unit)
        return cost.view(-1, self.radio.sources // self.groups).sum(1)

    def centred(self, error: Tensor) -> Tensor:
        """Errors [R] less their group's mean, which stands for the unknown average cost."""
        by_group = error.view(-1, self.groups)
        return (by_group - by_group.mean(0)).flatten()

    @property
    def price(self) -> Tensor:
        """Of a unit of power [N], in the network's units."""
        return (self.log_price + self._log_scale).exp()

    @property
    def _final_log_price(self) -> Tensor:
        return self.mean_log_price if self.averaged else self.log_price

    @property
    def multipliers(self) -> Tensor:
        return multipliers.prices(self._final_log_price, self.radio)[None]

    def _greedy(self, log_price: Tensor) -> NetworkPolicy:
        return NetworkPolicy(self.heads, self.seating, log_price + self._log_scale)

    def freeze(self) -> list[Policy]:
        return [self._greedy(self._final_log_price).to(CPU)]

    def scalars(self, progress: float) -> dict[str, float]:
        learning = progress <= self._learning_share
        temperature = self.temperature(progress / self._learning_share) if learning else 0.0
        return {"exploration/temperature": temperature, **self.curves}
