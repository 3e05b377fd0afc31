"""The long-run figures of a policy, and the warnings that go with them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from aoitorch.brief import Brief
from aoitorch.evaluation.entry import known
from aoitorch.evaluation.tail import AgeTail
from aoitorch.model.radio import Radio
from aoitorch.model.schemes import SubchannelScheme

_CAP_DISTORTION = 1e-4
_ROUGH_INTERVAL = 0.25  # of the cost
_ABOUT_AGES = (
    *("aoi", "aoi_per_source", "peak_age_per_source", "age_percentiles"),
    *("cap_share", "cap_share_per_source"),
)
_ABOUT_AGES_IF_PRESENT = ("aoi_interval", "aoi_ms", "aoi_ms_per_source")
BUDGET_MARGIN = 0.01  # a learned policy may overspend by this much, or exceed a guarantee
_VIOLATION_CHARGE = 10  # 1% more power buys about 1% of AoI at the most
ROUNDING_EXCESS = 1e-6  # a guarantee that is exceeded by no more than this share is kept exactly


@dataclass(frozen=True, eq=False)
class Performance(Brief):
    """Long-run averages from the start state. Tensors are [N], float64, on the CPU."""

    aoi: float  # Σ weight × aoi_per_source; NaN, like all about ages, if the sources have none
    aoi_per_source: Tensor  # mean of Δ + ½, in slots, unweighted
    cost: float  # Σ weight × cost_per_source: what solvers and agents minimise
    cost_per_source: Tensor  # mean of the penalty f(Δ), unweighted
    power: Tensor
    peak_power: Tensor  # the highest power on the air
    cap_share: Tensor  # share of slots at `system.max_age`
    send_share: Tensor  # share of slots in which each source transmits
    overlap_share: float  # share of slots in which several sources transmit
    tail: AgeTail | None = None  # left out where only the means are wanted
    # Half-widths of 95% confidence intervals, if simulated; None if exact.
    aoi_margin: float | None = None
    power_margin: Tensor | None = None
    cost_margin: float | None = None
    settled: bool = True  # False if the start state still weighs on a long run
    # If simulated under guarantees: each source's cost, pooled over alike ones, and its margin.
    own_cost: tuple[Tensor, Tensor] | None = None

    @classmethod
    def side_by_side(cls, parts: Sequence["Performance"], weights: Tensor) -> "Performance":
        """The exact figures of independent sources, from each one's own."""
        aoi = torch.cat([part.aoi_per_source for part in parts])
        cost = torch.cat([part.cost_per_source for part in parts])
        tails = [part.tail for part in parts if part.tail]
        sending = torch.cat([part.send_share for part in parts])
        nobody, one = 1.0, 0.0
        for share in sending.tolist():
            nobody, one = nobody * (1 - share), one * (1 - share) + nobody * share
        return cls(
            aoi=float(aoi @ weights),
            aoi_per_source=aoi,
            cost=float(cost @ weights),
            cost_per_source=cost,
            power=torch.cat([part.power for part in parts]),
            peak_power=torch.cat([part.peak_power for part in parts]),
            tail=AgeTail.side_by_side(tails) if len(tails) == len(parts) else None,
            cap_share=torch.cat([part.cap_share for part in parts]),
            send_share=sending,
            overlap_share=max(0.0, 1 - nobody - one),
            settled=all(part.settled for part in parts),
        )

    def overspend(self, radio: Radio) -> float:
        """The largest power/budget − 1 over the sources; −1 if none has a budget."""
        return float((self.power / radio.budgets * radio.limited).max()) - 1

    def excess(self, radio: Radio) -> float:
        """The largest cost/max_cost − 1 over the sources; −1 if none has a guarantee."""
        return float(self.guarantee_used(radio).max()) - 1

    def guarantee_used(self, radio: Radio) -> Tensor:
        """Each source's cost/max_cost [N]; 0 without a guarantee."""
        cost = self.own_cost[0] if self.own_cost else self.cost_per_source
        return cost / (math.inf if radio.max_cost is None else radio.max_cost)

    def violation(self, radio: Radio) -> float:
        """The larger of `overspend` and `excess`: at most 0 if every limit is kept."""
        return max(self.overspend(radio), self.excess(radio))

    def value(self, radio: Radio) -> float:
        """What `objective` minimises: the weighted cost, or the sum of the powers."""
        return float(self.power.sum()) if radio.objective == "power" else self.cost

    def charged_value(self, radio: Radio) -> float:
        """That value, raised for any `violation` by more than the violation can have gained."""
        return self.value(radio) * (1 + _VIOLATION_CHARGE * max(0.0, self.violation(radio)))

    def value_margin(self, radio: Radio) -> float | None:
        """The half-width of its interval. That of a sum is at most the sum of its parts'."""
        if radio.objective == "power" and self.power_margin is not None:
            return float(self.power_margin.sum())
        return self.cost_margin

    def in_physical_units(self, radio: Radio) -> dict[str, Any]:
        """Result fields such as `aoi_ms` and `battery_days`; none without a deployment."""
        per_source = (self.aoi_per_source, self.power, self.peak_power)
        return radio.units.record(self.aoi, *(one.tolist() for one in per_source))

    def record(self, radio: Radio) -> dict[str, Any]:
        """The fields that every result file has."""
        record = {
            "scheme": radio.scheme.name,
            "aoi": self.aoi,
            "aoi_per_source": self.aoi_per_source.tolist(),
            "penalty": radio.process.penalty.name if radio.process.has_age else None,
            "cost": self.cost,
            "cost_per_source": self.cost_per_source.tolist(),
            "power": self.power.tolist(),
            "power_budget": radio.stated_budgets,
            "peak_power": self.peak_power.tolist(),
            **(self.tail.record() if self.tail else {}),
            "cap_share": float(self.cap_share.max()),
            "cap_share_per_source": self.cap_share.tolist(),
            "overlap_share": self.overlap_share,
            "method": "exact" if self.aoi_margin is None else "simulated",
        }
        record |= self.in_physical_units(radio)
        if radio.max_cost is not None:
            record |= {
                "objective": radio.objective,
                "total_power": float(self.power.sum()),
                "max_cost": [one if one < math.inf else None for one in radio.max_cost.tolist()],
                "guarantee_excess": self.excess(radio),
            }
        one_by_one = self.aoi_margin is None and radio.separable
        if one_by_one and "clock" in radio.process.largest_labels():
            record["overlap_share"] = None  # their clock ties them, so they are not independent
        if isinstance(radio.scheme, SubchannelScheme):
            record["subchannels"] = radio.scheme.parts
        if any(fits := [chain.fit_record() for chain in radio.process.chains]):
            record["shadowing_fit"] = fits
        if self.cost_margin is not None:
            record["cost_interval"] = [self.cost - self.cost_margin, self.cost + self.cost_margin]
        if self.aoi_margin is not None and self.power_margin is not None:
            record["aoi_interval"] = [self.aoi - self.aoi_margin, self.aoi + self.aoi_margin]
            bounds = [self.power - self.power_margin, self.power + self.power_margin]
            record["power_interval"] = torch.stack(bounds, 1).tolist()
        if not radio.process.has_age:
            about_ages = [*_ABOUT_AGES, *record.keys() & _ABOUT_AGES_IF_PRESENT]
            if radio.process.max_age > 1:  # some other age has a cap
                about_ages = [one for one in about_ages if not one.startswith("cap_share")]
            record |= dict.fromkeys(about_ages)
            if any(radio.process.with_age):
                record["aoi_per_source"] = list(map(known, self.aoi_per_source.tolist()))
        if classes := self.by_class(radio):
            record["classes"] = classes
        return record

    def by_class(self, radio: Radio) -> list[dict[str, Any]]:
        """For each of the `classes`: its part of the cost, and the means over its sources."""
        found = []
        for members in (one for one in radio.classes if one.name is not None):
            own, aoi = members.span, known(float(self.aoi_per_source[members.span].mean()))
            limited, load = radio.limited[own], (self.power / radio.budgets)[own]
            found.append(
                {
                    "name": members.name,
                    "count": len(members.sources),
                    "weighted_cost": float(self.cost_per_source[own] @ radio.weights[own]),
                    "cost": float(self.cost_per_source[own].mean()),
                    "worst_cost": float(self.cost_per_source[own].max()),
                    "aoi": aoi,
                    **(
                        {"aoi_ms": aoi and radio.units.milliseconds(aoi)}
                        if radio.units.slot_ms
                        else {}
                    ),
                    "power": float(self.power[own].mean()),
                    "budget_used": float(load[limited].max()) if limited.any() else None,
                    "send_share": float(self.send_share[own].mean()),
                    **(
                        {}
                        if radio.max_cost is None
                        else {
                            "guarantee_used": float(self.guarantee_used(radio)[own].max()) or None
                        }
                    ),
                }
            )
        return found

    def warnings(self, radio: Radio) -> list[str]:
        found = [
            *self._silenced_warning(radio),
            *(self._cap_warning(radio) if radio.process.max_age > 1 else ()),
            *self._peak_warning(radio),
            *self._guarantee_warnings(radio),
        ]
        if self.overspend(radio) > BUDGET_MARGIN:
            surely = self.power if self.power_margin is None else self.power - self.power_margin
            over = int((self.power > radio.budgets * (1 + BUDGET_MARGIN)).sum())
            certain = float((surely / radio.budgets).max()) > 1 + BUDGET_MARGIN
            found.append(
                f"source {int((self.power / radio.budgets).argmax()) + 1} exceeds its power budget "
                f"by {self.overspend(radio):.1%}"
                + f" (the most of {over} that overspend)" * (over > 1)
                + ", "
                + (
                    f"so this {radio.process.quantity} is no fair rival to the optimum: evaluate "
                    "and export can enforce the budget with guard_slots"
                    if certain
                    else "which may be the simulation's noise: evaluate it with more slots, or "
                    "enforce the budget with guard_slots"
                )
            )
        rare = self.cost_margin is not None and self.cost_margin >= _ROUGH_INTERVAL * self.cost
        if rare and radio.process.quantity != "AoI":
            found.append(
                "the simulation met too few costly slots to measure the cost, and its interval may "
                "be too narrow: simulate more slots (evaluate's slots key, or solver.slots)"
            )
        if not self.settled:
            found.append(
                "this policy forgets its start state slowly, so averages over a finite run "
                "differ from the long-run ones: simulate longer runs (evaluate's horizon key)"
            )
        return found

    def _guarantee_warnings(self, radio: Radio) -> list[str]:
        if (limits := radio.max_cost) is None:
            return []
        found, load, doubt = [], self.guarantee_used(radio), self.own_cost and self.own_cost[1]
        if over := int((load > 1 + (ROUNDING_EXCESS if doubt is None else BUDGET_MARGIN)).sum()):
            source = int(load.argmax())
            unsure = doubt is not None and (load - doubt / limits).max() <= 1 + BUDGET_MARGIN
            found.append(
                f"source {source + 1} breaks its guarantee by {100 * self.excess(radio):.2g}%: its "
                f"cost is {float((load * limits)[source]):.5g}, and system.max_cost is "
                f"{float(limits[source]):g}"
                + f" (the worst of {over})" * (over > 1)
                + "; that may be the simulation's noise, so evaluate it with more slots" * unsure
            )
        elif doubt is not None and (most := load + doubt / limits).max() > 1 + BUDGET_MARGIN:
            found.append(
                f"the simulation is too short to confirm the guarantee of source "
                f"{int(most.argmax()) + 1}, whose cost may be {float(most.max()) - 1:.1%} above "
                "it: simulate more slots (evaluate's slots key, or solver.slots)"
            )
        if radio.objective == "power" and limits.isinf().any():
            found.append(
                f"source {int(limits.isinf().nonzero()[0]) + 1} has no guarantee, so the least "
                "power leaves it silent: give it a system.max_cost"
            )
        return found

    def _cap_warning(self, radio: Radio) -> list[str]:
        ages = radio.process
        # A slot at a saturating cap hides about one AoI's worth of age; a wrap hides a cap's worth
        # of such slots.
        share = self.cap_share * (ages.max_age if ages.overflow == "wrap" else 1)
        cap = torch.full_like(share, ages.max_age)
        typical = self.aoi_per_source.where(self.aoi_per_source.isfinite(), self.cost_per_source)
        hidden = share * (ages.penalty.of(cap + typical) - ages.penalty.of(cap))
        in_cost = hidden > _CAP_DISTORTION * self.cost_per_source
        if not (in_cost.any() or share.max() > _CAP_DISTORTION):
            return []
        source = int(share.where(in_cost | ~in_cost.any(), 0).argmax())
        what = ages.penalty.quantity if in_cost.any() else "AoI, though not the cost,"
        return [
            f"source {source + 1} spends {100 * float(self.cap_share[source]):.3g}% of its slots "
            f"at the age cap of {ages.max_age}, so the {what} is lower than without a cap: "
            "raise system.max_age, or set it to auto"
        ]

    def _silenced_warning(self, radio: Radio) -> list[str]:
        if radio.peak_power is None:
            return []
        silenced = (radio.solo_powers_by_shadow().amax((1, 2)) == 0) & (self.power == 0)
        return [
            f"source {source + 1} never sends, as even its weakest level is above its peak power: "
            "raise system.peak_power_db, or set system.level_at_peak=true"
            for source in silenced.nonzero()[:1, 0].tolist()
        ]

    def _peak_warning(self, radio: Radio) -> list[str]:
        """Listed levels are slot averages, so in a part of the slot the radio must send harder."""
        if not radio.absolute_levels:
            return []
        excess = self.peak_power / radio.level_table[:, 0]
        if radio.peak_power is not None:
            excess = excess * radio.peak_power.isinf()
        if excess.max() <= 1 + 1e-5:
            return []
        source = int(excess.argmax())
        on_air, top = (
            10 * one[source].log10() for one in (self.peak_power, radio.level_table[:, 0])
        )
        return [
            f"source {source + 1} sends {on_air:.1f} dB on the air, above its highest level of "
            f"{top:.1f} dB, as levels are averages over the whole slot: if that is your radio's "
            f"limit, set system.peak_power_db={top:.6g}"
        ]
