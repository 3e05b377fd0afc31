"""The long-run figures of a policy, and the warnings that go with them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from aoitorch.model.radio import Radio

_CAP_DISTORTION = 1e-4
_SLOW_START_SLOTS = 100
BUDGET_MARGIN = 0.01  # a learned policy may overspend by this much


@dataclass(frozen=True, eq=False)
class Performance:
    """Long-run averages from the start state. Tensors are [N], float64, on the CPU."""

    aoi: float  # Σ weight × aoi_per_source
    aoi_per_source: Tensor  # mean of Δ + ½, in slots, unweighted
    power: Tensor
    cap_share: Tensor  # share of slots at `system.max_age`
    send_share: Tensor  # share of slots in which each source transmits
    overlap_share: float  # share of slots in which several sources transmit
    # Half-widths of 95% confidence intervals, if simulated; None if exact.
    aoi_margin: float | None = None
    power_margin: Tensor | None = None
    settled: bool = True  # False if the start state still weighs on a long run

    @classmethod
    def side_by_side(cls, parts: Sequence["Performance"], weights: Tensor) -> "Performance":
        """The exact figures of independent sources, from each one's own."""
        aoi = torch.cat([part.aoi_per_source for part in parts])
        sending = torch.cat([part.send_share for part in parts])
        nobody, one = 1.0, 0.0
        for share in sending.tolist():
            nobody, one = nobody * (1 - share), one * (1 - share) + nobody * share
        return cls(
            aoi=float(aoi @ weights),
            aoi_per_source=aoi,
            power=torch.cat([part.power for part in parts]),
            cap_share=torch.cat([part.cap_share for part in parts]),
            send_share=sending,
            overlap_share=max(0.0, 1 - nobody - one),
            settled=all(part.settled for part in parts),
        )

    def overspend(self, radio: Radio) -> float:
        """The largest power/budget − 1 over the sources."""
        return float((self.power / radio.budgets).max()) - 1

    def record(self, radio: Radio) -> dict[str, Any]:
        """The fields that every result file has."""
        record = {
            "scheme": radio.scheme.name,
            "aoi": self.aoi,
            "aoi_per_source": self.aoi_per_source.tolist(),
            "power": self.power.tolist(),
            "power_budget": radio.budgets.tolist(),
            "cap_share": float(self.cap_share.max()),
            "cap_share_per_source": self.cap_share.tolist(),
            "overlap_share": self.overlap_share,
            "method": "exact" if self.aoi_margin is None else "simulated",
        }
        if self.aoi_margin is not None and self.power_margin is not None:
            record["aoi_interval"] = [self.aoi - self.aoi_margin, self.aoi + self.aoi_margin]
            bounds = [self.power - self.power_margin, self.power + self.power_margin]
            record["power_interval"] = torch.stack(bounds, 1).tolist()
        return record

    def warnings(self, radio: Radio) -> list[str]:
        found = []
        share, ages = float(self.cap_share.max()), radio.ages
        # A slot at a saturating cap hides about one AoI's worth of age; a wrap hides a cap's worth
        # of such slots.
        if share * (ages.max_age if ages.overflow == "wrap" else 1) > _CAP_DISTORTION:
            found.append(
                f"source {int(self.cap_share.argmax()) + 1} spends {100 * share:.3g}% of its slots "
                f"at the age cap of {ages.max_age}, so the AoI is lower than without a cap: "
                "raise system.max_age, or set it to auto"
            )
        if self.overspend(radio) > BUDGET_MARGIN:
            surely = self.power if self.power_margin is None else self.power - self.power_margin
            certain = float((surely / radio.budgets).max()) > 1 + BUDGET_MARGIN
            found.append(
                f"source {int((self.power / radio.budgets).argmax()) + 1} exceeds its power budget "
                f"by {self.overspend(radio):.1%}, "
                + (
                    "so this AoI is no fair rival to the optimum"
                    if certain
                    else "which may be the simulation's noise: evaluate it with more slots"
                )
            )
        if not self.settled:
            found.append(
                "this policy forgets its start state slowly, so averages over a finite run "
                "differ from the long-run ones: simulate longer runs (evaluate's horizon key)"
            )
        return found


def settles(gain: float, values: Tensor, occupancy: Tensor, age: float) -> bool:
    """Whether the start state is worth few slots' cost, beyond the climb to a typical `age`."""
    return abs(float(values[0] - occupancy @ values)) < (_SLOW_START_SLOTS + age) * gain
