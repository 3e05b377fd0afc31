"""Fitting an index policy's multipliers to the real system, and measuring it there.

Time is counted in *cycles*: the slots from one of a source's transmissions to its next.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from aoitorch import progress, stopping
from aoitorch.envs.batched import UplinkEnv
from aoitorch.evaluation.performance import BUDGET_MARGIN, Performance
from aoitorch.evaluation.simulation import Leeway, mean_of_alike, simulate
from aoitorch.model.tensors import CPU, exact, seeded
from aoitorch.model.uplink import Uplink
from aoitorch.policies.guarantees import AIM, cost_cycle, cost_gain
from aoitorch.policies.index import IndexPolicy

# A virtual queue's usual gain in a cycle. The multipliers' noise mostly costs about 0.1% at this
# value; a smaller one needs longer runs before the budgets show as kept.
GAIN_PER_CYCLE = 0.03
# Stages of (gain per cycle, cycles). Each ends at the mean multiplier of its last half.
_STAGES = ((0.4, 25), (0.1, 45))
# A source's cost settles more slowly than its power, so guarantees need the longer runs.
_CYCLES_IN_A_TRIAL, _CYCLES_MEASURED, _CYCLES_WITH_GUARANTEES = 40, 100, 250
_MOST_CYCLES = 600  # before a source that still overspends gets a quicker queue
# However few slots are asked for, a run is this long, or the start state would flatter it.
_FEWEST_CYCLES, _FEWEST_SLOTS, _CYCLES_IF_STOPPED = 80, 200, 8
# With more sources than this to a subchannel, their turns are spread evenly from the first cycle
# on and their sum is steady, so runs span fewer cycles: down to this share of them.
_CROWD, _LEAST_SHARE_OF_CYCLES = 40, 0.2
_VALUES_PER_STEP = 4096  # fewer cost little less time, as torch's overhead then dominates
_FEWEST_COPIES, _MOST_COPIES = 4, 256
_SHORTEST_RUN, _LONGEST_RUN, _LONGEST_CYCLE = 1200, 120_000, 1000  # slots
_MOST_ATTEMPTS = 4


def _copies(sources: int, rough: bool, fewest: int = _FEWEST_COPIES) -> int:
    """The runs that go side by side: half as many for a `rough` figure."""
    return max(fewest, min(_MOST_COPIES, _VALUES_PER_STEP // sources) // (1 + rough))


@torch.no_grad()
def calibrated(
    policy: IndexPolicy,
    uplink: Uplink,
    cycle: Tensor,
    device: torch.device,
    seed: int = 0,
    pace: Tensor | float = 1.0,
) -> IndexPolicy:
    """The policy with its virtual queues on, at multipliers that about meet the budgets.

    `cycle` [N] is a guess at each source's cycle, and `pace` [N] a factor on its queue's gain.
    """
    env, generator, limited = UplinkEnv(uplink, device), seeded(seed, device), uplink.radio.limited
    longest, per_slot = _time_unit(cycle, uplink), limited / cycle
    cost_per_slot = cost_gain(uplink.radio, cycle)
    alike = uplink.first_alike()  # they share one multiplier, and so count as copies of each other
    fewest = math.ceil(_FEWEST_COPIES / int(alike.bincount()[alike].min()))
    state = env.reset(_copies(len(cycle), True, fewest), generator)

    def with_gain(gain: float) -> IndexPolicy:
        own = policy.guarantees and replace(policy.guarantees, gain=gain * cost_per_slot)
        paced = exact(gain * pace).clamp(max=_STAGES[0][0])
        return replace(policy, gain=paced * per_slot, guarantees=own)

    for number, (gain, cycles) in enumerate(_STAGES if limited.any() or policy.guarantees else ()):
        running, steps = with_gain(gain).to(device), math.ceil(cycles * longest)
        total = running.price.new_zeros(2, *state.shape)
        for step in range(steps):
            if step % 128 == 0:
                done = (number + step / steps) / len(_STAGES)
                progress.report("Calibrating the multipliers", done)
                if stopping.is_due():
                    return with_gain(GAIN_PER_CYCLE)
            state, _ = env.step(state, running.act(state, generator), generator)
            if step >= steps // 2:
                total += running.backlogs
        debt, arrears = mean_of_alike(exact(total.mean(1).cpu()), alike) / (steps - steps // 2)
        # A multiplier that only sank belongs to a slack budget, and must stay able to rise again.
        policy = replace(policy, price=policy.price * debt.clamp(min=-2).exp())
        if own := policy.guarantees:
            own = replace(own, urgency=own.urgency * arrears.clamp(min=-2).exp())
            policy = replace(policy, guarantees=own)
    return with_gain(GAIN_PER_CYCLE)


def best_in_trial(
    rivals: Sequence[IndexPolicy], uplink: Uplink, cycle: Tensor, device: torch.device, seed: int
) -> IndexPolicy:
    """Of policies with the same multipliers, the one that does best in a short simulation.

    All see the same gains, and the power that each spends is charged at those multipliers.
    """
    policy = rivals[0]
    if len(rivals) == 1 or stopping.is_due():
        return policy
    env = UplinkEnv(uplink, device)
    horizon = math.ceil(_CYCLES_IN_A_TRIAL * _time_unit(cycle, uplink))

    def charged(one: IndexPolicy) -> float:
        found = simulate(one, env, seeded(seed, device), 1, horizon, _copies(len(cycle), True))
        if policy.guarantees:  # its queues hold the limits, and their multipliers are not at hand
            return found.charged_value(uplink.radio)
        return found.cost + float(policy.price @ found.power)

    return min(rivals, key=charged)


def _time_unit(cycle: Tensor, uplink: Uplink) -> float:
    """The slots that count as one cycle of the whole system: its longest, or less in a crowd."""
    crowd = uplink.radio.sources / uplink.radio.subchannels
    longest = min(float(cost_cycle(uplink.radio, cycle).max()), max(_LONGEST_CYCLE, 3 * crowd))
    return longest * min(1.0, max(_LEAST_SHARE_OF_CYCLES, _CROWD / crowd))


def measured(
    policy: IndexPolicy,
    uplink: Uplink,
    cycle: Tensor,
    device: torch.device = CPU,
    seed: int = 0,
    slots: int | None = None,
    bound: float | None = None,
    rough: bool = False,
) -> tuple[IndexPolicy, Performance]:
    """The policy's figures from a fresh simulation, long enough to show every budget kept.

    While a source seems to overspend, the runs go on. If that does not help, they start again with
    a quicker virtual queue. `slots`, over all runs, sets their first size: fewer give fewer runs
    before they give short ones. `bound` is only for the progress bar.
    """
    env, radio, copies = UplinkEnv(uplink, device), uplink.radio, _copies(len(cycle), rough)
    unit, alike = _time_unit(cycle, uplink), uplink.first_alike()
    cycles = _CYCLES_WITH_GUARANTEES if policy.guarantees else _CYCLES_MEASURED
    horizon = max(_SHORTEST_RUN, math.ceil(cycles * unit))
    if slots is not None:
        shortest = max(_FEWEST_SLOTS, math.ceil(_FEWEST_CYCLES * unit))
        copies = min(copies, max(_FEWEST_COPIES, slots // shortest))
        horizon = max(shortest, slots // copies)
    if_stopped = max(_FEWEST_SLOTS, math.ceil(_CYCLES_IF_STOPPED * unit))
    longest = min(_LONGEST_RUN, math.ceil(_MOST_CYCLES * float(cycle.max())))
    for attempt in range(1, _MOST_ATTEMPTS + 1):
        with progress.part_of("", 1 - 0.3 ** (attempt - 1), 1 - 0.3**attempt):
            generator = seeded(seed + attempt, device)
            leeway = Leeway(if_stopped, longest, alike)
            found = simulate(policy, env, generator, 1, horizon, copies, bound, leeway)
        # Another attempt cannot mend a guarantee that the policy takes no heed of.
        violation = found.violation(radio) if policy.guarantees else found.overspend(radio)
        if violation <= BUDGET_MARGIN or attempt == _MOST_ATTEMPTS:
            break
        if stopping.is_due():
            break
        excess = found.power / radio.budgets - 1
        # Each μ starts where its queue left it.
        price = policy.price * (excess * policy.gain * max(horizon, longest)).clamp(-1, 1).exp()
        gain = policy.gain * torch.where(excess > BUDGET_MARGIN, 2.0, 1.0)
        policy = replace(policy, gain=gain, price=price)
        if own := policy.guarantees:
            over = found.guarantee_used(radio) > 1 + BUDGET_MARGIN
            own = replace(own, gain=own.gain * (1 + over), aim=own.aim * (1 - over * (1 - AIM)))
            policy = replace(policy, guarantees=own)
        horizon = max(horizon, min(2 * horizon, _LONGEST_RUN))
    return policy, found
