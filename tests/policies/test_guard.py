"""The token bucket of guard_slots."""

import pytest
import torch
from support import uplink

from aoitorch.api import Policy, Transmission, UplinkEnv
from aoitorch.model.tensors import CPU, seeded, uniform
from aoitorch.policies.guard import Guarded


class Asks(Policy):
    """Asks for these powers, or for random ones up to them; it keeps count of what was sent."""

    def __init__(self, *powers, at_random=False):
        self.powers, self.at_random, self.sent = torch.tensor(powers), at_random, 0

    def act(self, state, generator):
        share = uniform(state.age.shape, generator) ** 6 if self.at_random else 1
        power = self.powers.expand(state.age.shape) * share
        self.sent += power * (state.round > 0)
        return Transmission.of(power)

    def withheld(self, power):
        self.sent -= power


def played(policy, overrides, guard, slots, first_credit=0):
    """The actions [T, B, N] of a guarded policy, and who was decoded."""
    env, generator = UplinkEnv(uplink(overrides), CPU), seeded(0, CPU)
    guarded, state = Guarded(policy, env.radio, guard, first_credit), env.reset(8, generator)
    actions, decodings = [], []
    for _ in range(slots):
        actions.append(guarded.act(state, generator))
        state, decoded = env.step(state, actions[-1], generator)
        decodings.append(decoded)
    return Transmission(*map(torch.stack, zip(*actions, strict=True))), torch.stack(decodings)


@pytest.mark.parametrize("guard", [1, 7, 30])
def test_no_window_spends_more_than_its_length_and_the_guard(guard):
    policy = Asks(12.0, 300.0, at_random=True)
    action, _ = played(policy, "system.power_db=[0,10] traffic=bernoulli", guard, 200, guard)
    excess = (action.power.double() / torch.tensor([1, 10]) - 1).cumsum(0)
    lowest = excess.clamp(max=0).cummin(0).values
    assert 0.8 * guard < (excess - lowest).max() <= guard + 1e-4
    assert policy.sent.numpy() == pytest.approx(action.power.sum(0).numpy(), rel=1e-3)


def test_a_source_sends_as_soon_as_it_can_pay_and_never_waits_for_ever():
    overrides = "system.sources=4 system.power_db=[0,0,0,unlimited]"
    action, _ = played(Asks(1.0, 3.0, 50.0, 1e9), overrides, 5, 12)
    assert action.power[:, 0].T.tolist() == [
        [1] * 12,
        [0, 0, 3] * 4,
        [0, 0, 0, 0, 0, 6] * 2,
        [1e9] * 12,
    ]


@pytest.mark.parametrize(
    "scheme", ["scheme=noma", "scheme=noma scheme.subchannels=2", "scheme.link=threshold"]
)
def test_a_dropped_sender_never_harms_the_others(scheme):
    powers, system = (90.0, 60.0, 20.0, 8.0), f"system.sources=4 system.rate=0.7 {scheme}"
    _, free = played(Asks(*powers), f"{system} system.power_db=30", 9, 100)
    action, guarded = played(Asks(*powers), f"{system} system.power_db=[30,13,30,30]", 9, 100)
    sent = action.power > 0
    assert not sent.all() and (guarded >= free)[sent].all() and (guarded > free).any()
