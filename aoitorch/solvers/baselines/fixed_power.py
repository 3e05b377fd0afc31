"""The fixed-power baseline: every source spends its budget evenly, whatever its age."""

from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from aoitorch.envs.batched import UplinkEnv
from aoitorch.errors import TooLargeError
from aoitorch.evaluation.exact import evaluate_table
from aoitorch.evaluation.performance import Performance
from aoitorch.evaluation.simulation import margin
from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeRule, AgeState, outcome_bits
from aoitorch.model.tensors import CPU, exact, seeded
from aoitorch.model.uplink import Uplink
from aoitorch.policies.base import Policy
from aoitorch.policies.table import TablePolicy

_MOST_SOURCES_LISTED = 14
_DRAWN_GAINS = 2**23
_BATCHES = 32


class FixedPower(Policy):
    """Takes one of a few actions [W, N] at random in each slot."""

    def __init__(self, rule: Transmission) -> None:
        self.rule = rule

    def act(self, state: AgeState, generator: torch.Generator) -> Transmission:
        device, rows = generator.device, len(self.rule.power)
        picks = torch.randint(rows, (len(state.age),), generator=generator, device=device)
        return self.rule.to(device, torch.float32).take(picks)


def fixed_power(uplink: Uplink) -> Performance:
    return best_fixed_power(uplink)[1]


def best_fixed_power(uplink: Uplink) -> tuple[FixedPower, Performance]:
    """The best of the scheme's fixed-power rules, and its figures."""
    radio = uplink.radio
    rules = radio.scheme.fixed_power_rules(radio.budgets, radio.budgets * uplink.mean_gains)
    scored = [(FixedPower(rule), _evaluate(rule, uplink)) for rule in rules]
    return min(scored, key=lambda pair: pair[1].aoi)


def _evaluate(rule: Transmission, uplink: Uplink) -> Performance:
    """Each source sees a constant chance of success, so its age is a chain of its own."""
    radio, sending = uplink.radio, exact(rule.power > 0)

    def figures(success: Tensor) -> Performance:
        parts = [_constant_chance(radio.ages, chance) for chance in success.tolist()]
        return replace(
            Performance.side_by_side(parts, radio.weights),
            power=rule.power.mean(0),
            send_share=sending.mean(0),
            overlap_share=float(exact(sending.sum(1) > 1).mean()),
        )

    try:
        return figures(_exact_success(rule, uplink))
    except TooLargeError:
        batches = _sampled_success(rule, uplink)
        success, doubt = batches.mean(0), margin(batches)
        found, worse = figures(success), figures((success - doubt).clamp(min=0))
        return replace(found, aoi_margin=worse.aoi - found.aoi, power_margin=0 * doubt)


def _exact_success(rule: Transmission, uplink: Uplink) -> Tensor:
    radio = uplink.radio
    if radio.separable:
        alone = [Transmission.of(rule.power[:, [n]]) for n in range(radio.sources)]
        odds = [uplink.only(n).outcome_probabilities(one) for n, one in enumerate(alone)]
        return torch.stack(odds)[..., 1].mean(1)
    if radio.sources > _MOST_SOURCES_LISTED:
        raise TooLargeError("too many outcomes to list")
    return uplink.outcome_probabilities(rule).mean(0) @ exact(outcome_bits(radio.sources, CPU))


def _sampled_success(rule: Transmission, uplink: Uplink) -> Tensor:
    """Decoding rates [batches, N] on drawn gains."""
    env, generator, policy = UplinkEnv(uplink, CPU), seeded(0, CPU), FixedPower(rule)
    state = env.reset(_DRAWN_GAINS // _BATCHES // uplink.radio.sources)
    slots = (env.step(state, policy.act(state, generator), generator) for _ in range(_BATCHES))
    return torch.stack([exact(decoded).mean(0) for _, decoded in slots])


@lru_cache(maxsize=4096)
def _constant_chance(ages: AgeRule, success: float) -> Performance:
    table = ages.capped(ages.max_rounds + 1)
    always = torch.zeros(table.count(), device=CPU)
    policy = TablePolicy.joint(table, Transmission.of(exact([[1.0]])), always)
    return evaluate_table(policy, exact([[1 - success, success]]), ages, exact([1.0]))
