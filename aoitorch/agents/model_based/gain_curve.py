"""A flexible family of gain distributions, to be fitted to ACK/NACK. Float64, on the CPU."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from aoitorch.model.channels import Fading
from aoitorch.model.tensors import CPU, exact, uniform

SLOPE_RANGE = (-12.0, 12.0)  # in the logarithm
_NODES = 24
_LOG_RANGE = 200.0
# The prior's standard deviations: of the log odds, and of three parts of the log slopes.
_ODDS_DOUBT, _SHARED_DOUBT, _SMOOTH_DOUBT, _ROUGH_DOUBT = 4.0, 1.2, 0.8, 0.1
_SMOOTH_KNOTS = 4.0
_PRIOR_RISE = 8.0  # of the log odds, from the first knot to the last


class GainCurve(Fading):
    """The log odds of Pr{z < gain} are piecewise linear in log gain, and rise.

    `knots` [J] are ascending log gains. `parameters` [J] are the log odds at the middle knot, then
    the logarithms of the J − 1 slopes. The outer pieces go on for ever. The mean need not be 1.
    """

    def __init__(self, knots: Tensor, parameters: Tensor) -> None:
        self._knots, self._slopes = knots, parameters[1:].clamp(*SLOPE_RANGE).exp()
        rise = torch.nn.functional.pad((self._slopes * knots.diff()).cumsum(0), (1, 0))
        self._odds = parameters[0] + rise - rise[len(knots) // 2]

    def survival(self, gain: Tensor) -> Tensor:
        place = gain.log().clamp(-_LOG_RANGE, _LOG_RANGE)
        return torch.sigmoid(-_polyline(place, self._knots, self._odds, self._slopes))

    def _exceeded_with(self, probability: Tensor) -> Tensor:
        """The inverse of `survival`."""
        place = _polyline(-probability.logit(), self._odds, self._knots, 1 / self._slopes)
        return place.clamp(-_LOG_RANGE, _LOG_RANGE).exp()

    def tail_nodes(self, floor: Tensor, most: int) -> tuple[Tensor, Tensor]:
        points, weights = _unit_nodes()
        tail = self.survival(floor)[..., None]
        return self._exceeded_with(tail * points), tail * weights

    def thresholds(self, levels: int) -> Tensor:
        return self._exceeded_with(1 - exact(range(1, levels)) / levels)

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        draws = exact(uniform(shape, generator).to(CPU)).clamp(min=1e-9)
        return self._exceeded_with(draws).float().to(generator.device)


def vague_prior(knots: Tensor) -> tuple[Tensor, Tensor]:
    """The mean [J] and covariance [J, J] of the parameters: nearby slopes are alike."""
    mean = (_PRIOR_RISE / (knots[-1] - knots[0])).log().repeat(len(knots))
    mean[0] = 0
    piece = exact(range(len(knots) - 1))
    apart = piece[:, None] - piece
    smooth = _SMOOTH_DOUBT**2 * torch.exp(-((apart / _SMOOTH_KNOTS) ** 2) / 2)
    slopes = _SHARED_DOUBT**2 + smooth + _ROUGH_DOUBT**2 * exact(apart == 0)
    return mean, torch.block_diag(exact([[_ODDS_DOUBT**2]]), slopes)


def _polyline(x: Tensor, corners: Tensor, heights: Tensor, slopes: Tensor) -> Tensor:
    piece = torch.bucketize(x.contiguous(), corners[1:-1])
    return heights.take(piece).addcmul(slopes.take(piece), x - corners.take(piece))


@cache
def _unit_nodes() -> tuple[Tensor, Tensor]:
    """Gauss–Legendre points and weights on (0, 1)."""
    points, weights = map(exact, np.polynomial.legendre.leggauss(_NODES))
    return (points + 1) / 2, weights / 2
