"""The threshold baseline: idle until the age reaches a threshold, then send at one level."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import torch

from aoitorch.errors import TooLargeError
from aoitorch.evaluation.exact import evaluate_exactly
from aoitorch.evaluation.performance import Performance
from aoitorch.model.action import Transmission
from aoitorch.model.schemes.tdma import Tdma
from aoitorch.model.tensors import CPU
from aoitorch.model.uplink import Uplink
from aoitorch.policies.table import TablePolicy
from aoitorch.solvers.base import Solution, Solver, compared_with
from aoitorch.solvers.certified.solver import Certified

# What sources do when several are due. The heavier one has priority, and then the earlier one.
Contention = Literal["turns", "together", "split"]
_MOST_STATES_EVALUATED = 800_000  # for each kind of contention
_OVERHEAD_IN_STATES = 4000
_MOST_TABLE_STATES = 250_000
_OLDEST_THRESHOLD = 20_000


@dataclass(frozen=True)
class ThresholdRule:
    ages: tuple[int, ...]
    levels: tuple[int, ...]  # from 0
    contention: Contention

    def table(self, uplink: Uplink) -> TablePolicy:
        radio = uplink.radio
        ages = radio.ages.capped(max(*self.ages, 2))
        if ages.count(radio.sources) > _MOST_TABLE_STATES:
            raise TooLargeError(
                "the threshold policy has too many joint states to tune: lower system.sources"
            )
        due = ages.states(radio.sources, CPU).age >= torch.tensor(self.ages, device=CPU)
        patterns, choice = torch.unique(due, dim=0, return_inverse=True)
        order = radio.weights.argsort(descending=True, stable=True).expand_as(patterns)
        if self.contention == "turns":
            first = patterns.gather(1, order).cumsum(1) == 1
            patterns &= first.gather(1, order.argsort(1))
        level = torch.where(patterns, torch.tensor(self.levels, device=CPU), radio.idle)
        split = torch.full((len(level),), self.contention == "split", device=CPU)
        return TablePolicy.joint(ages, radio.transmit(level, order, split), choice)


class _Tuner:
    """A local search over the thresholds; each takes the strongest levels that it can afford."""

    def __init__(self, uplink: Uplink, contention: Contention) -> None:
        self.uplink, self.contention, self.work = uplink, contention, 0
        self.oldest = min(uplink.radio.ages.max_age, _OLDEST_THRESHOLD)
        self.found: dict[tuple[int, ...], tuple[float, ThresholdRule]] = {}

    def tune(self, ages: tuple[int, ...], levels: tuple[int, ...]) -> tuple[float, ThresholdRule]:
        radio = self.uplink.radio
        best = self._fit(ThresholdRule(ages, levels, self.contention))
        # The rounds make the AoI ripple with period M, so a step may have to jump a ripple.
        near = range(1, (radio.ages.max_rounds if radio.sources == 1 else 2) + 1)
        movers = dict.fromkeys([tuple(range(radio.sources)), *((n,) for n in range(radio.sources))])
        while True:
            rule = best[1]
            sizes = {*near, radio.ages.max_rounds, *(max(rule.ages) // part for part in (2, 8))}
            for step in (sign * size for size in sorted(sizes) for sign in (1, -1)):
                for moved in movers:
                    ages = tuple(age + step * (n in moved) for n, age in enumerate(rule.ages))
                    allowed = min(ages) >= 1 and max(ages) <= self.oldest
                    if allowed and self.work < _MOST_STATES_EVALUATED:
                        best = min(best, self._fit(replace(rule, ages=ages)), key=lambda x: x[0])
            if best[1] == rule:
                return best

    def _fit(self, rule: ThresholdRule) -> tuple[float, ThresholdRule]:
        if rule.ages in self.found:
            return self.found[rule.ages]
        radio, tried = self.uplink.radio, dict[ThresholdRule, float]()
        table = radio.level_table
        rule = replace(rule, levels=tuple(min(level, radio.idle - 1) for level in rule.levels))
        while rule not in tried:
            policy = rule.table(self.uplink)
            self.work += policy.choice.numel() + _OVERHEAD_IN_STATES
            performance = evaluate_exactly(policy, self.uplink)
            room = radio.budgets / performance.power
            tried[rule] = performance.aoi if (room >= 1).all() else float("inf")
            now = torch.tensor(rule.levels, device=CPU)
            reach = table.gather(1, now.clamp(max=radio.idle - 1)[:, None]) * room[:, None]
            level = (table > reach).sum(1).clamp(max=radio.idle)
            if len(tried) > 5:  # from here on only weaken, which must end within the budgets
                level = torch.maximum(level, now)
            level = torch.where(now == radio.idle, now, level)
            rule = replace(rule, levels=tuple(level.tolist()))
        rule = min(tried, key=tried.__getitem__)
        self.found[rule.ages] = tried[rule], rule
        return self.found[rule.ages]


def _tune_alone(source: Uplink) -> ThresholdRule:
    """Start from the level that is best by a renewal estimate, on the true channel.

    A cycle is a wait, just long enough for the budget, and then a geometric number of tries.
    """
    radio, tuner = source.radio, _Tuner(source, "turns")
    sending = Transmission.of(radio.solo_powers()[0, : radio.idle, None])
    success = source.outcome_probabilities(sending)[:, 1].clamp(min=1e-12)
    cycle = (sending.power[:, 0] / radio.budgets).clamp(min=1) / success
    # A delivery leaves an age of up to M. A start over the budget would slide to useless levels.
    age = (cycle - 1 / success).ceil() + radio.ages.max_rounds
    staleness = cycle + (1 - success) / success**2 / cycle  # E[cycle²]/E[cycle]
    level = int(staleness.where(age <= tuner.oldest, torch.inf).argmin())
    return tuner.tune((int(age[level].clamp(max=tuner.oldest)),), (level,))[1]


def tune_threshold(uplink: Uplink) -> tuple[TablePolicy, Performance, dict[str, Any]]:
    """The best threshold policy found within the budgets, its figures, and its parameters."""
    radio = uplink.radio
    radio.refuse("the threshold policy", ["traffic", "shadowing", "penalty", "scheme.subchannels"])
    if radio.separable:
        singles = [uplink.only(n) for n in range(radio.sources)]
        rules = [_tune_alone(single) for single in singles]
        tables = [rule.table(single) for rule, single in zip(rules, singles, strict=True)]
        policy = TablePolicy.independent(tables)
        rule = ThresholdRule(*_joined(rules), "together")
    else:
        smallest = ThresholdRule((2,) * radio.sources, (0,) * radio.sources, "turns")
        smallest.table(uplink)  # refuses too many sources before any tuning
        orthogonal = replace(uplink, radio=replace(radio, scheme=Tdma()))
        start = _joined([_tune_alone(orthogonal.only(n)) for n in range(radio.sources)])
        kinds: list[Contention] = ["turns"]
        if any(len(queue) > 1 for queue, _ in radio.scheme.patterns(radio.sources)):
            kinds += ["together", "split"] if radio.scheme.may_split else ["together"]
        rule = min((_Tuner(uplink, kind).tune(*start) for kind in kinds), key=lambda x: x[0])[1]
        policy = rule.table(uplink)
    levels = torch.tensor(rule.levels, device=CPU)
    parameters = {
        "ages": list(rule.ages),
        "levels": (levels + 1).tolist(),
        "power_alone": radio.solo_powers().gather(1, levels[:, None])[:, 0].tolist(),
        "contention": rule.contention,
    }
    return policy, evaluate_exactly(policy, uplink), parameters


def _joined(rules: list[ThresholdRule]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return tuple(rule.ages[0] for rule in rules), tuple(rule.levels[0] for rule in rules)


class Threshold(Solver):
    """The best policy in which each source sends at one level from some age on."""

    name: str = "threshold"

    def solve(self, uplink: Uplink, device: torch.device = CPU) -> Solution:
        optimum = Certified(tolerance=self.tolerance).solve(uplink, device)
        policy, _, parameters = tune_threshold(optimum.uplink)
        solution = compared_with(optimum, policy, "the threshold policy", self.tolerance)
        return replace(solution, details=solution.details | {"threshold": parameters})
