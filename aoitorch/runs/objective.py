"""The number that a search over settings minimises."""

from collections.abc import Sequence
from statistics import fmean

from aoitorch.evaluation.performance import BUDGET_MARGIN, Performance
from aoitorch.model.radio import Radio

OVERSPENT = 1e20  # above any AoI that the limits on sources, weights and ages allow


def objective(performances: Sequence[Performance], radio: Radio) -> float:
    """The replicas' mean of value × (1 + 10 × overspend). A broken guarantee counts as overspend.

    An AoI counts in milliseconds if the slot's length is known, since a search may vary that.
    Past the budget's margin it is 10²⁰ × (1 + overspend): behind every policy that keeps its
    budget, yet still showing a search the way back.
    """
    scale = (radio.units.slot_ms or 1) if radio.minimised == "AoI" else 1

    def charged(one: Performance) -> float:
        excess = max(0.0, one.violation(radio))
        if excess > BUDGET_MARGIN:
            return OVERSPENT * (1 + excess)
        return one.charged_value(radio) * scale

    return fmean(map(charged, performances))
