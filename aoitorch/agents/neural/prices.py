"""The prices of power: a stochastic search while learning, and a calibration that checks itself."""

import math

import torch
from torch import Tensor

from aoitorch.agents import multipliers
from aoitorch.agents.neural.state import Stateful
from aoitorch.evaluation.performance import BUDGET_MARGIN

_SLOTS_PER_INTERVAL = 64  # at least this many make one step of a price, so that few are clipped
# The calibration's first and last step, in cells of the price grid. The first is long because
# with few levels, spending stays flat over wide ranges of a price.
_CALIBRATION_STEPS = (10.0, 0.15)
# The persistence of an overspend is its squared mean over its mean square, over some 30 steps. It
# lengthens the calibration's step again: in cells, to this factor times its square. Noise alone
# gives about 0.15.
_TREND_RATE, _TREND_FACTOR = 0.03, 200.0
# While learning, a step grows by up to this many times its length. The worths adapt to a price, so
# spending answers it only weakly, and the network would be left fitted to a price far off. It grows
# no further than the step for this overspend: slack prices would fall so low that the calibration
# could not bring them back in time.
_MOST_LENGTHENING, _LARGE_OVERSPEND = 8.0, 0.3
# The calibration settles, then measures mean prices, and then holds and checks them. The last two
# phases start at these shares of it.
_MEASURE_FROM, _CHECK_FROM = 0.3, 0.8
_SETTLE, _MEASURE, _CHECK = range(3)
_LAST_RESTART = 0.95  # a later check would end with too few steps to show an overspend
# When a held price clearly overspends, it rises together with its rivals' prices: raising it alone
# would hand its turns, and so its overspend, to a rival. It also gets a rise of its own, which
# grows each time. Both are in cells.
_COMMON_RISE, _FIRST_RISE, _RISE_GROWTH = 0.2, 0.05, 3.0
# A load this many standard errors above the measured one must still be allowed. Beyond a few
# sources the number grows, so that the chance of any overspending stays the same.
_SIGMAS, _FEW_SOURCES = 3.0, 3
_PROMISED_LOAD = 1 + BUDGET_MARGIN
_ALLOWED_LOAD = 1.007  # the rest of the promise is for the bias of averaging the prices
_LEAST_TARGET = 0.5
ELASTICITY = 0.5  # an optimal policy's spending falls at least about as this power of its price
# A measurement counts only if it lasts this many steps and this many mean ages, and if its
# standard error and what it leaves to correct are below these shares of the budget.
_FEWEST_STEPS, _FEWEST_AGES, _MOST_ERROR, _MOST_CORRECTION = 16, 2.0, 0.1, 0.02


def between(start: float, end: float, done: float) -> float:
    """A geometric schedule."""
    return float(start * (end / start) ** done)


class Prices(Stateful):
    """Log prices [N], as in `multipliers`. A load is a power over its budget."""

    learned = (
        *("log_price", "spent", "heard", "target"),
        *("phase", "known", "rise", "steps", "loads", "sums", "trend"),
    )

    def __init__(
        self, log_price: Tensor, interval: Tensor, grid: Tensor, copies: int, rivals: bool = False
    ) -> None:
        """The sources are `rivals` if they compete for subchannels."""
        self._rivals = rivals
        self.log_price, self.grid, self._batch = log_price, grid, _SLOTS_PER_INTERVAL * interval
        self._sigmas = math.sqrt(_SIGMAS**2 + 2 * math.log(max(1, len(grid) / _FEW_SOURCES)))
        self.spent, self.heard = torch.zeros_like(grid), torch.zeros_like(grid)
        self.target, self.phase, self.steps = torch.ones_like(grid), _SETTLE, 0
        self.known, self.rise = torch.zeros_like(grid, dtype=torch.bool), _FIRST_RISE * grid
        self.loads = grid.new_zeros(copies, len(grid))  # summed over `steps`,
        self.sums = grid.new_zeros(2, len(grid))  # as are the log prices and the mean ages
        self.trend = grid.new_zeros(2, len(grid))  # running means of the overspend and its square

    def search(self, load: Tensor, step_size: float, steps: int) -> None:
        """While learning, take in the slots [B, N] of this many steps."""
        longest = (_LARGE_OVERSPEND / self.trend[0].abs()).clamp(min=1)
        factor = (1 + _MOST_LENGTHENING * self._persistence()).minimum(longest)
        self._follow(load, (steps * step_size * factor).clamp(max=1), steps)

    def _persistence(self) -> Tensor:
        return self.trend[0].square() / self.trend[1].clamp(min=1e-12)

    def _follow(self, load: Tensor, step_size: Tensor, steps: int = 1) -> None:
        """Move each price by the overspend in these slots [B, N], once there are enough."""
        self.spent, self.heard = self.spent + load.sum(0), self.heard + len(load)
        due, mean = self.heard >= self._batch, self.spent / self.heard / self.target
        moments = torch.stack([mean - 1, (mean - 1).square()])
        self.trend = self.trend.lerp(moments, (1 - (1 - _TREND_RATE) ** steps) * due)
        moved = multipliers.log_price_step(self.log_price, mean, step_size)
        self.log_price = moved.where(due, self.log_price)
        self.spent, self.heard = self.spent * ~due, self.heard * ~due

    def restart(self, phase: int = _SETTLE) -> None:
        """Forget what was measured."""
        self.phase, self.steps = phase, 0
        self.loads, self.sums = torch.zeros_like(self.loads), torch.zeros_like(self.sums)

    def calibrate(self, load: Tensor, age: Tensor, done: float) -> None:
        """Take in a step [copies, N] of the frozen policy, the share `done` into calibration."""
        if self.phase != (phase := (done >= _MEASURE_FROM) + (done >= _CHECK_FROM)):
            if phase == _CHECK:
                (self.log_price, self.known), self.rise = self.verdict(), _FIRST_RISE * self.grid
            self.restart(phase)
        if phase == _SETTLE and not self.steps:  # the trend so far is that of another policy
            self.trend = torch.zeros_like(self.trend)
        self.steps += 1
        self.loads += load
        self.sums += torch.stack([self.log_price, age.float().mean(0)])
        if phase == _CHECK:
            if done < _LAST_RESTART:
                self._check()
            return
        if phase == _SETTLE and self.steps >= _FEWEST_STEPS:
            # Leave unspent what the measurement to come will be unsure of.
            coming = self._error() * (done / (_CHECK_FROM - _MEASURE_FROM)) ** 0.5
            self.target = (_ALLOWED_LOAD - self._sigmas * coming).clamp(_LEAST_TARGET, 1)
        cells = _TREND_FACTOR * self._persistence().square()
        cells = cells.clamp(between(*_CALIBRATION_STEPS, done), _CALIBRATION_STEPS[0])
        self._follow(load, self.grid * cells)

    def _check(self) -> None:
        """Where spending bends sharply, the mean price need not spend what moving prices did."""
        if self.steps % _FEWEST_STEPS == 0:
            over = self._excess(1 - self._sigmas, _ALLOWED_LOAD) > 0
            if over.any():
                common = _COMMON_RISE * self.grid * (over | self._rivals)
                self.log_price = self.log_price + common + self.rise * over
                self.rise = (_RISE_GROWTH * self.rise).where(over, self.rise)
                self.restart(_CHECK)

    def duty(self) -> Tensor:
        """The share of the slots [N] in which each source may send.

        It removes an overspend that was too slight for `_check`, where spending is flat in the
        price, so that the last rise in `verdict` does nothing.
        """
        load = self.loads.mean(0) / max(self.steps, _FEWEST_STEPS) * (self.phase == _CHECK)
        return (_ALLOWED_LOAD / load).clamp(max=1) ** (1 / ELASTICITY)

    def _error(self) -> Tensor:
        """The standard error [N] of the mean load, from the spread of independent copies."""
        if len(self.loads) == 1:
            return torch.ones_like(self.grid)
        return self.loads.std(0) / (self.steps * len(self.loads) ** 0.5)  # type: ignore[no-any-return]

    def verdict(self) -> tuple[Tensor, Tensor]:
        """The log prices [N] to save, and whether each is known to keep its budget."""
        if self.phase == _CHECK and self.steps >= _FEWEST_STEPS:
            # A duty alone may not do: a source that skips a slot often makes up for it in the next.
            excess = self._excess(self._sigmas - 1, _PROMISED_LOAD) * self.known
            return self._raised(self.log_price, excess, self.known), self.known
        if self.phase != _MEASURE:
            return self.log_price, self.known & (self.phase == _CHECK)
        (log_price, age), error = self.sums / self.steps, self._error()
        excess = self._excess(self._sigmas, _ALLOWED_LOAD)
        known = (error < _MOST_ERROR) & (excess < _MOST_CORRECTION + self._sigmas * error)
        known &= (_FEWEST_AGES * age).clamp(min=_FEWEST_STEPS) <= self.steps
        # A price that was still rising has a mean that is too low.
        log_price = log_price.maximum(self.log_price).where(excess > error, log_price)
        return self._raised(log_price, excess, known), known

    def _excess(self, sigmas: float, allowed: float) -> Tensor:
        """How far the load [N] may be above `allowed`, given this many standard errors."""
        return (self.loads.mean(0) / self.steps + sigmas * self._error() - allowed).clamp(min=0)

    def _raised(self, log_price: Tensor, excess: Tensor, known: Tensor) -> Tensor:
        """Log prices that remove this excess. Rivals rise together, or one would inherit it."""
        if self._rivals:
            excess = excess.maximum((excess * known).max())
        return log_price + excess.log1p() / ELASTICITY
