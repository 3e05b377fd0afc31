"""Long-run figures by simulation, and the choice between that and exact evaluation."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from aoitorch.envs.batched import UplinkEnv
from aoitorch.errors import TooLargeError
from aoitorch.evaluation.exact import evaluate_exactly
from aoitorch.evaluation.performance import Performance
from aoitorch.model.ages import SLOT_AGE_OFFSET
from aoitorch.model.tensors import CPU, exact, seeded
from aoitorch.model.uplink import Uplink
from aoitorch.policies.base import Policy
from aoitorch.policies.table import table_of

FEWEST_COPIES = 32
_MOST_GAINS_AT_ONCE = 2**17
_STEPS_IN_FLOAT32 = 128  # sums move to float64 this often


def simulate(
    policy: Policy,
    env: UplinkEnv,
    generator: torch.Generator,
    slots: int = 4_000_000,
    horizon: int = 4000,
) -> Performance:
    """Average about `slots` slots, over independent runs from the start state.

    Each run counts `horizon` slots, after a warm-up of a quarter of that. The confidence intervals
    come from the spread between runs, so correlation within a run does not narrow them.
    """
    policy, radio = policy.to(env.device), env.radio
    copies = max(FEWEST_COPIES, math.ceil(slots / horizon))
    batches = math.ceil(copies * radio.sources / _MOST_GAINS_AT_ONCE)
    runs = [
        _run(policy, env, generator, math.ceil(copies / batches), horizon) for _ in range(batches)
    ]
    halves = torch.cat(runs, dim=2)
    age, power, at_cap, sending, overlap = halves.mean(0)
    weights, aoi = exact(radio.weights), age + SLOT_AGE_OFFSET
    drift = (halves[1, 0] - halves[0, 0]) @ weights
    return Performance(
        aoi=float(aoi.mean(0) @ weights),
        aoi_per_source=aoi.mean(0),
        power=power.mean(0),
        cap_share=at_cap.mean(0),
        send_share=sending.mean(0),
        overlap_share=float(overlap.mean()),
        aoi_margin=float(margin(aoi @ weights)),
        power_margin=margin(power),
        settled=bool(drift.mean().abs() <= 2 * margin(drift) + 1e-3 * (aoi @ weights).mean()),
    )


def margin(samples: Tensor) -> Tensor:
    """The half-width of Student's 95% interval for the mean over the first axis."""
    from scipy.special import stdtrit  # slow to import, and `solve` never gets here

    count = len(samples)
    return float(stdtrit(count - 1, 0.975)) * samples.std(0) / math.sqrt(count)


@torch.no_grad()
def _run(
    policy: Policy, env: UplinkEnv, generator: torch.Generator, copies: int, horizon: int
) -> Tensor:
    """Means [2 halves, 5, copies, N] of age, power, at the cap, sending, and several sending."""
    state = env.reset(copies)
    for _ in range(horizon // 4):
        state, _ = env.step(state, policy.act(state, generator), generator)
    half = max(1, horizon // 2)
    sums = torch.zeros(5, *state.age.shape, dtype=torch.float32, device=env.device)
    totals = torch.zeros(2, *sums.shape, dtype=torch.float64, device=CPU)
    age, power, at_cap, sending, overlap = sums
    for total in totals:
        for step in range(1, half + 1):
            action = policy.act(state, generator)
            active = action.power > 0
            age += state.age
            power += action.power
            at_cap += state.age == env.radio.ages.max_age
            sending += active
            overlap += active.sum(-1, keepdim=True) > 1
            state, _ = env.step(state, action, generator)
            if step % _STEPS_IN_FLOAT32 == 0 or step == half:
                total += sums.to(CPU)
                sums.zero_()
    return totals / half


def assess(
    policy: Policy, uplink: Uplink, device: torch.device = CPU, seed: int = 0
) -> Performance:
    """A policy's figures on the true channel: exact where its states allow, otherwise simulated."""
    with suppress(TooLargeError):
        if (table := table_of(policy)) is not None:
            return evaluate_exactly(table, uplink)
    slots = 8_000_000 // max(2, min(uplink.radio.sources, 8))
    return simulate(policy, UplinkEnv(uplink, device), seeded(seed, device), slots)
