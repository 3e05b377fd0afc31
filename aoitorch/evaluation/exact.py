"""Exact evaluation of table policies."""

import torch
from torch import Tensor

from aoitorch.errors import TooLargeError
from aoitorch.evaluation.chain import Chain, state_space
from aoitorch.evaluation.performance import Performance, settles
from aoitorch.model.action import Transmission
from aoitorch.model.ages import SLOT_AGE_OFFSET, AgeRule, outcome_bits
from aoitorch.model.tensors import CPU, exact
from aoitorch.model.uplink import Uplink
from aoitorch.policies.table import TablePolicy


def evaluate_exactly(policy: TablePolicy, uplink: Uplink) -> Performance:
    """The policy's long-run figures on the uplink; TooLargeError if they must be simulated."""
    radio = uplink.radio
    if policy.groups == 1:
        outcomes = uplink.outcome_probabilities(listed_actions(policy))
        return evaluate_table(policy, outcomes, radio.ages, radio.weights)
    if not radio.separable:
        raise TooLargeError("separate tables for coupled sources can only be simulated")
    parts = [evaluate_exactly(policy.group(n), uplink.only(n)) for n in range(radio.sources)]
    return Performance.side_by_side(parts, radio.weights)


def listed_actions(policy: TablePolicy) -> Transmission:
    """The actions [A, n] of a joint table."""
    return Transmission(*(part[0] for part in policy.actions))


def policy_chain(policy: TablePolicy, outcomes: Tensor, ages: AgeRule) -> tuple[TablePolicy, Chain]:
    """The smallest chain that describes a joint table under `ages`, and the table on its states."""
    rule = ages if ages.overflow == "wrap" else ages.capped(policy.ages.max_age)
    space = state_space(rule, policy.group_size)
    policy = policy.extended(rule.max_age)
    return policy, Chain(space, policy.average(outcomes))


def evaluate_table(
    policy: TablePolicy, outcomes: Tensor, ages: AgeRule, weights: Tensor
) -> Performance:
    """Evaluate a joint table, given the outcome probabilities [A, 2^N] of its actions."""
    policy, chain = policy_chain(policy, outcomes, ages)
    occupancy, age = chain.occupancy, exact(chain.space.states.age) + SLOT_AGE_OFFSET
    extra = ages.max_age - policy.ages.max_age
    tails = exact([_beyond_table(chain, source, extra) for source in range(len(weights))])
    aoi = occupancy @ age + tails[:, 0]
    power = policy.actions.power[0]
    sending = exact(power > 0)
    per_action = torch.cat([power, sending, exact(sending.sum(1, keepdim=True) > 1)], dim=1)
    means = (occupancy @ policy.average(per_action)).split(len(weights))
    return Performance(
        aoi=float(aoi @ weights),
        aoi_per_source=aoi,
        power=means[0],
        cap_share=tails[:, 1],
        send_share=means[1],
        overlap_share=float(means[2]),
        settled=settles(*chain.values(age @ weights), occupancy, float(aoi.max())),
    )


def _beyond_table(chain: Chain, source: int, extra: int) -> tuple[float, float]:
    """Σ_{k=1..extra} Pr{Δ ≥ c + k} and Pr{Δ ≥ c + extra}, where c is the table's last age.

    The table treats all ages from c on alike, so the ages cut off at c are a Markov chain, and
    Δ ≥ c + k means that the source was at c, k slots ago, and has failed ever since.
    """
    space = chain.space
    at_cap = space.states.age[:, source] == space.ages.max_age
    failures = ~outcome_bits(space.sources, CPU)[:, source]
    targets = (at_cap.cumsum(0) - 1)[space.successors[at_cap][:, failures]].flatten()
    odds, mass = chain.outcomes[at_cap][:, failures], chain.occupancy[at_cap]
    period, shares = space.ages.max_rounds, [float(mass.sum())]
    while len(shares) <= extra:
        if shares[-1] * extra < 1e-12:
            return sum(shares[1:]), 0.0
        mass = torch.zeros_like(mass).index_add_(0, targets, (mass[:, None] * odds).flatten())
        shares.append(float(mass.sum()))
        left = extra + 1 - len(shares)
        warm_up = 3 * period + (space.ages.max_age if space.sources > 1 else 0)
        if len(shares) > warm_up and left > 0 and left % period == 0:
            recent = exact(shares[-3 * period :]).view(3, period).sum(1).tolist()
            decay = min(1.0, recent[2] / recent[1])
            if abs(decay - recent[1] / recent[0]) < 1e-13:  # geometric from here on
                powers = decay ** torch.arange(1, left // period + 1, device=CPU).double()
                rest = recent[2] * float(powers.sum())
                return sum(shares[1:]) + rest, shares[-1] * float(powers[-1])
    return sum(shares[1:]), shares[-1]
