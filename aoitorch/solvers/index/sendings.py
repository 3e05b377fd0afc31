"""What can be sent on one subchannel, with a law of the outcome that all classes share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoitorch.solvers.index.counts import Whole
from aoitorch.solvers.index.occupancy_programme import Vector
from aoitorch.solvers.index.relaxation import Relaxation

_PROBABILITIES = 24  # so many stand for 128 levels with about 1% less power


class Sendings(NamedTuple):
    """J of them: silence, each level alone, and each cluster."""

    senders: Whole  # [J] ascending
    law: Vector  # [O, J] the probability that just the first o senders are decoded
    power: Vector  # [n, O − 1, J] of a class as each sender; infinite if it is not allowed


def sendings_of(relaxed: Relaxation) -> Sendings:
    actions, positions = relaxed.actions, relaxed.actions.positions
    alone, alone_power = _alone(relaxed)
    level, factor = positions.level[positions.solo :], positions.factor[positions.solo :]
    # A complete list of clusters is one of sources whose levels decode alike, where allowed.
    success = (actions.success[:, 0, level, 0].amax(0) * factor).numpy()
    lengths = np.unique(positions.cluster[positions.solo :].numpy(), return_counts=True)[1]
    senders = np.concatenate([[0], np.ones(len(alone), dtype=np.int64), lengths])
    sending, stage = (senders[:, None] > np.arange(senders.max(initial=1))).nonzero()
    passed = np.zeros((senders.max(initial=1) + 2, len(senders)))
    passed[0], passed[stage + 1, sending] = 1, np.concatenate([alone, success])
    power = np.zeros((len(alone_power), len(passed) - 2, len(senders)))
    power[:, stage, sending] = np.hstack([alone_power, actions.power[:, 0, level].numpy()])
    kept = np.isfinite(power).any(0).all(0)
    # Decoding stops at the first failure, so each sender's probability gives the whole law.
    return Sendings(senders[kept], -np.diff(passed, axis=0)[:, kept], power[..., kept])


def solo_levels(relaxed: Relaxation, i: int) -> tuple[Vector, Vector, NDArray[np.bool_]]:
    """Class i's power and success [Q, C] alone, and which levels are worth sending at.

    One that is less sure than the thriftiest is not: to send at that now and then does as well.
    """
    actions, solo = relaxed.actions, relaxed.actions.positions.solo
    power, success = actions.power[i, :, :solo], actions.success[i, :, :solo, 0]
    thriftiest = success.gather(1, (success / power).argmax(1, keepdim=True))
    return power.numpy(), success.numpy(), (power.isfinite() & (success >= thriftiest)).numpy()


def _alone(relaxed: Relaxation) -> tuple[Vector, Vector]:
    """A few probabilities of decoding [J], and each class's power [n, J] for them.

    Each true level is matched by a mix of the two nearest. Both are lowered by what that mix would
    spend beyond the level, so a policy can do with these whatever it can with the true ones.
    """
    curves = []
    for i in range(len(relaxed.sources.count)):
        power, success, useful = solo_levels(relaxed, i)
        order = np.lexsort((power[useful], success[useful]))
        curves.append((success[useful][order], power[useful][order]))
    seen = _seen([one for one in curves if len(one[0])])
    found = np.full((len(curves), len(seen)), np.inf)
    for own, (success, power) in zip(found, curves, strict=True):
        if len(success):
            at_seen, excess = np.interp(seen, success, power), _excess(seen, success, power)
            for end in (
                np.searchsorted(seen, success, "right") - 1,
                np.searchsorted(seen, success),
            ):
                np.minimum.at(own, end, at_seen[end] - excess)
    return seen, found


def _seen(curves: list[tuple[Vector, Vector]]) -> Vector:
    """Each class's lowest and highest probability, and then those that a mix matches worst."""
    seen = np.unique([success[[0, -1]] for success, _ in curves])
    chances = np.concatenate([np.zeros(0), *(success for success, _ in curves)])
    for _ in range(min(_PROBABILITIES, len(np.unique(chances))) - len(seen)):
        errors = np.concatenate(
            [_excess(seen, success, power) / power for success, power in curves]
        )
        seen = np.union1d(seen, chances[np.where(np.isin(chances, seen), -np.inf, errors).argmax()])
    return seen


def _excess(seen: Vector, success: Vector, power: Vector) -> Vector:
    """What a mix of the two nearest of `seen` spends beyond each level."""
    return np.asarray(np.interp(success, seen, np.interp(seen, success, power)) - power)
