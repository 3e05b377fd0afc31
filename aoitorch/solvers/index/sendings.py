"""What can be sent on one subchannel, with a law of the outcome that all classes share."""

from typing import NamedTuple

import numpy as np

from aoitorch.solvers.index.counts import Whole
from aoitorch.solvers.index.occupancy_programme import Vector
from aoitorch.solvers.index.relaxation import Relaxation
from aoitorch.solvers.index.seen_levels import levels_of, seen_by

_PROBABILITIES = 16  # with more levels than these, the bound loses little by mixing them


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


def _alone(relaxed: Relaxation) -> tuple[Vector, Vector]:
    """A few probabilities of decoding [J], and each class's power [n, J] for them.

    Each true level is matched by a mix of the two nearest. Both are lowered by what that mix would
    spend beyond the level, so a policy can do with these whatever it can with the true ones.
    """
    classes = range(len(relaxed.sources.count))
    levels = [[part[0] for part in levels_of(relaxed, i)] for i in classes]
    seen = seen_by(relaxed, list(classes), _PROBABILITIES)
    found = np.full((len(levels), len(seen)), np.inf)
    for own, (power, success, useful) in zip(found, levels, strict=True):
        if not useful.any():
            continue
        order = np.lexsort((power[useful], success[useful]))
        power, success = power[useful][order], success[useful][order]
        below, above = np.searchsorted(seen, success, "right") - 1, np.searchsorted(seen, success)
        curve = np.interp(seen, success, power)
        excess = np.interp(success, seen, curve) - power
        for end in (below, above):
            np.minimum.at(own, end, curve[end] - excess)
    return seen, found
