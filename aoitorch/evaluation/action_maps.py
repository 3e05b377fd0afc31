"""How often a policy picks each level in each state, measured by simulation."""

import torch
from torch import Tensor

from aoitorch.envs.batched import UplinkEnv
from aoitorch.model.action import Transmission
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU
from aoitorch.policies.base import Policy

_MOST_AGE_MAPPED = 250


def levels_of(action: Transmission, radio: Radio) -> Tensor:
    """The level [B, N] nearest to each power: the inverse of `Radio.transmit`."""
    entry = action.power
    if not radio.absolute_levels:
        entry = entry / radio.scheme.required_snr(radio.rate, action)
    falling = radio.level_table[:, :-1].log()
    borders = -(falling[:, :-1] + falling[:, 1:]) / 2
    level = torch.searchsorted(borders.contiguous(), (-entry.log().T - 1e-5).contiguous()).T
    return level.where(action.power > 0, radio.idle)


@torch.no_grad()
def count_actions(
    policy: Policy, env: UplinkEnv, radio: Radio, generator: torch.Generator, shown: int = 4
) -> Tensor:
    """Visits [sources shown, M·Δ, K] to each own state and level of `radio`, on the CPU.

    States are numbered M(Δ − 1) + m − 1, as in the paper; the last age stands for all later ones.
    """
    policy, shown = policy.to(env.device), min(shown, radio.sources)
    rounds, ages = radio.ages.max_rounds, min(radio.ages.max_age, _MOST_AGE_MAPPED)
    counts = torch.zeros(shown, rounds * ages, radio.levels, dtype=torch.long, device=env.device)
    source = torch.arange(shown, device=env.device)
    state = env.reset(max(16, 1024 // radio.sources))
    for _ in range(400):
        action = policy.act(state, generator)
        row = rounds * (state.age.clamp(max=ages) - 1) + state.round - 1
        cell = source, row[:, :shown].long(), levels_of(action, radio)[:, :shown]
        counts.index_put_(cell, counts.new_ones(()), accumulate=True)
        state, _ = env.step(state, action, generator)
    return counts.to(CPU)
