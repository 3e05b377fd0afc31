"""The few probabilities of decoding that stand for all the levels of a source alone."""

import numpy as np
from numpy.typing import NDArray

from aoitorch.solvers.index.occupancy_programme import Vector
from aoitorch.solvers.index.relaxation import Relaxation

_EVENLY = 0.5  # the share of them that is spread evenly; the rest follow the relaxed policy


def levels_of(relaxed: Relaxation, i: int) -> tuple[Vector, Vector, NDArray[np.bool_]]:
    """Class i's power and success [Q, C] alone, and which levels are worth sending at.

    One that is less sure than the thriftiest is not: to send at that now and then does as well.
    """
    actions, solo = relaxed.actions, relaxed.actions.positions.solo
    power, success = actions.power[i, :, :solo], actions.success[i, :, :solo, 0]
    thriftiest = success.gather(1, (success / power).argmax(1, keepdim=True))
    return power.numpy(), success.numpy(), (power.isfinite() & (success >= thriftiest)).numpy()


def seen_by(relaxed: Relaxation, classes: list[int], most: int) -> Vector:
    """A few probabilities of decoding, ascending, from these classes' lowest to their highest."""
    _, success, useful = map(np.stack, zip(*(levels_of(relaxed, i) for i in classes), strict=True))
    chances, number = np.unique(success[useful] if useful.any() else 0.0, return_inverse=True)
    if len(chances) <= most:
        return chances
    usage = relaxed.response().usage[classes, None, : useful.shape[-1]].cpu().numpy()
    used = np.bincount(number, np.broadcast_to(usage, useful.shape)[useful] + 1e-12)
    shares = (1 - _EVENLY) * (used.cumsum() - used / 2) / used.sum()
    shares += _EVENLY * np.linspace(0, 1, len(chances))
    return np.interp(np.linspace(shares[0], shares[-1], most), shares, chances)
