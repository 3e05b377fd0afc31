"""Relaxed values with a share of a Lyapunov function, as in drift-plus-penalty control.

In the relaxed problem a source is served the moment it asks, so the worth of a delivery hardly
grows once the source is due. In the real one the overdue sources queue, and are ranked by just
that growth, which the noise of their μ drowns. Max-weight's worth keeps growing with the age.
"""

from dataclasses import replace

from aoitorch.model.age_process import AgeProcess
from aoitorch.model.tensors import CPU
from aoitorch.solvers.index.relaxation import Relaxation

# Where every update that can be sent is fresh, and with older ones, which the relaxed values judge
# better. The cost barely changes from 0.6 to 0.9, and from 0.1 to 0.3.
_SHARE_IF_FRESH, _SHARE_WITH_ROUNDS = 0.75, 0.2
# Past so many subchannels the shares fall like the queue, as 1/√L. They weaken the hold of μ on a
# source's power, so that its budget needs a longer run to show as kept.
_FEW_SUBCHANNELS = 16


def with_lyapunov(relaxed: Relaxation, subchannels: int) -> Relaxation:
    """The same solution, with a share of each worth in proportion to f(1) + ... + f(k), for the
    penalty f and the k slots by which a delivery lowers the age. A class's mean transmission keeps
    its worth.

    That sum would blur what the values know of any further state, and it is 0 until a deadline has
    passed. There the values stay as they are.
    """
    process, dual = relaxed.process, relaxed.dual
    if type(process) is not AgeProcess or process.shadows > 1:
        return relaxed
    state, device = process.states(1, CPU), dual.delta_v.device
    cost = relaxed.sources.cost[:, : process.max_age]  # every layout begins with the ages
    lowered = (state.age - state.round.clamp(min=1))[:, 0].to(device)
    drift = dual.delta_v.new_zeros(dual.delta_v.shape)
    drift.view(len(drift), -1)[:, relaxed.cell.to(device)] = cost.cumsum(1).float()[:, lowered]
    found = relaxed.response()
    sends = (found.occupancy * (found.advantage > 0))[..., None]
    ours, theirs = ((sends * one).sum((1, 2, 3), keepdim=True) for one in (dual.delta_v, drift))
    drift *= ours / theirs
    suits = (cost[:, 0] > 0) & (ours.flatten() > 0) & drift.isfinite().flatten(1).all(1)
    share = _SHARE_IF_FRESH if process.max_rounds == 1 else _SHARE_WITH_ROUNDS
    share *= min(1.0, (_FEW_SUBCHANNELS / subchannels) ** 0.5)
    delta_v = dual.delta_v.lerp(drift, share).where(suits.view(-1, 1, 1, 1), dual.delta_v)
    return replace(relaxed, dual=dual._replace(delta_v=delta_v))
