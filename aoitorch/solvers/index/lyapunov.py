"""Relaxed values with a share of a Lyapunov function, as in drift-plus-penalty control.

In the relaxed problem a source is served the moment it asks, so the worth of a delivery hardly
grows once the source is due. In the real one the overdue sources queue, and are ranked by just
that growth, which the noise of their μ drowns. Max-weight's worth keeps growing with the age.
"""

from dataclasses import replace

from aoitorch.model.age_process import AgeProcess
from aoitorch.model.penalties.linear import Linear
from aoitorch.model.tensors import CPU
from aoitorch.solvers.index.relaxation import Relaxation

# Between 0.15 and 0.3 the cost barely changes; less leaves max-weight ahead with one round.
LYAPUNOV_SHARE = 0.3


def with_lyapunov(relaxed: Relaxation) -> Relaxation:
    """The same solution, with that share of each worth in proportion to the square of the slots by
    which a delivery lowers the age. A class's mean transmission keeps its worth.

    With another penalty, or a state that holds more than a round and an age, the square would blur
    what the values know of those, and they stay as they are.
    """
    process, dual = relaxed.process, relaxed.dual
    if type(process) is not AgeProcess or process.shadows > 1 or process.penalty != Linear():
        return relaxed
    state, drift = process.states(1, CPU), dual.delta_v.new_zeros(dual.delta_v.shape[1:])
    lowered = (state.age - state.round + 1)[:, 0].to(drift)
    drift.view(-1)[relaxed.cell.to(drift.device)] = lowered * (lowered + 2)
    found = relaxed.response()
    sends = (found.occupancy * (found.advantage > 0))[..., None]
    ours, theirs = ((sends * one).sum((1, 2, 3), keepdim=True) for one in (dual.delta_v, drift))
    scale = ours / theirs
    drift = (drift * scale).where((scale > 0) & scale.isfinite(), dual.delta_v)
    return replace(relaxed, dual=dual._replace(delta_v=dual.delta_v.lerp(drift, LYAPUNOV_SHARE)))
