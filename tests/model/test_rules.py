"""Settings and actions that are refused by name."""

import pytest
import torch
from support import SMALL, uplink

from aoitorch.envs.batched import UplinkEnv
from aoitorch.errors import InputError
from aoitorch.evaluation.exact import evaluate_exactly
from aoitorch.evaluation.simulation import simulate
from aoitorch.model.action import Transmission
from aoitorch.model.rules import check_actions
from aoitorch.model.tensors import CPU, exact, seeded
from aoitorch.policies.base import Policy
from aoitorch.policies.table import TablePolicy

CHAIN = "shadowing=markov shadowing.gains_db=[-5,0,5] shadowing.transitions="


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (CHAIN + "[[1,0,0],[0,1,0]]", "has 2 rows"),
        (CHAIN + "[[0,1,0],[0.5,0.4,0],[1,0,0]]", "row 2 .* sums to 0.9"),
        (CHAIN + "[[0,1,0],[0,0,1],[1.5,-0.5,0]]", "row 3 "),
        (CHAIN + "[[0,1],[0,0,1],[1,0,0]]", "row 1 "),
        (CHAIN + "[[0,1,0],[0.5,0,0.5],[0,0,1]]", "reducible: from row 3"),
        ("system.overflow=wrap traffic=bernoulli", "wrap.*traffic=bernoulli"),
        ("system.overflow=wrap penalty=deadline", "wrap.*penalty=deadline"),
        ("channel=erasure", "erasure.*scheme=noma"),
        ("channel=erasure scheme=hybrid", "erasure.*scheme=hybrid"),
        ("penalty=deadline penalty.limit=100", "penalty.limit=100.*system.max_age"),
        ("traffic=bernoulli traffic.rate=[0.1,0.2,0.3]", "traffic.rate"),
        ("scheme.subchannels=3", "scheme.subchannels=3"),
    ],
)
def test_a_model_that_makes_no_sense_is_refused(case, message):
    with pytest.raises(InputError, match=message):
        uplink(case)


def test_the_lognormal_chain_has_the_moments_that_were_asked_for():
    case = "shadowing=lognormal shadowing.sigma_db=7 shadowing.correlation=0.8 shadowing.states=6"
    chain = uplink(case).radio.ages.chain(0)
    decibels, share = 10 * exact(chain.gains).log10(), chain.stationary
    following = exact(chain.transitions) @ decibels
    moments = [share @ one for one in (decibels, decibels**2, decibels * following)]
    assert moments == pytest.approx([0, 49, 0.8 * 49], abs=1e-9)


class Constant(Policy):
    def __init__(self, action):
        self.action = action

    def act(self, state, generator):
        return self.action.to(CPU, torch.float32).take(torch.zeros(len(state.age), dtype=int))


@pytest.mark.parametrize(
    ("case", "change", "message"),
    [
        ("scheme=tdma", {"power": [1.0, 1, 0]}, "2 senders on one subchannel.*scheme=tdma"),
        ("scheme=tdma scheme.subchannels=2", {}, "2 senders"),
        ("scheme=tdma scheme.subchannels=3", {"split": [0, 2, 2]}, "2 senders"),
        ("scheme.subchannels=2", {"split": [0, 1, 2]}, "outside 0 to 1"),
        ("scheme.max_superposed=2", {}, "3 senders.*max_superposed=2"),
        ("scheme.order=[2,1,3]", {}, "another order"),
        ("scheme=hybrid scheme.order=[2,1,3]", {}, "another order"),
        ("", {"order": [0, 0, 1]}, "each source once"),
        ("", {"power": [1.0, -1, 0]}, "negative"),
        ("", {"power": [1.0, float("nan"), 0]}, "not a number"),
        ("scheme=oma system.peak_power_db=[9,3,9]", {}, "source 2 send 1.77 dB above"),
        ("scheme=hybrid system.peak_power_db=3", {"split": True}, "peak_power_db"),
        ("scheme=hybrid system.peak_power_db=3", {}, None),
        ("scheme=hybrid scheme.order=[2,1,3]", {"split": True}, None),
        ("scheme.order=[2,1,3]", {"power": [1.0, 0, 1]}, None),
        ("scheme.order=[2,1,3] scheme.subchannels=2", {"split": [0, 1, 1]}, None),
    ],
)
def test_a_policy_that_breaks_the_rules_is_not_scored(case, change, message):
    link = uplink(f"{SMALL} system.sources=3 system.max_rounds=1 {case}")
    changed = {name: torch.tensor([value]) for name, value in change.items()}
    action = Transmission.of(torch.ones(1, 3))._replace(**changed)
    if message is None:
        check_actions(link.radio, action)
        return
    with pytest.raises(InputError, match=message):
        simulate(Constant(action), UplinkEnv(link, CPU), seeded(0, CPU), 100, 8)
    grid = link.radio.ages.capped(2)
    with pytest.raises(InputError, match=message):
        evaluate_exactly(TablePolicy.joint(grid, action, torch.zeros(grid.count(3))), link)


def test_a_late_breach_is_caught_too():
    class Greedy(Policy):
        def act(self, state, generator):
            return Transmission.of((state.age > 5).float())

    with pytest.raises(InputError, match="2 senders"):
        simulate(Greedy(), UplinkEnv(uplink("scheme=tdma"), CPU), seeded(0, CPU), 100, 12)


@pytest.mark.parametrize("case", ["noma", "noma scheme.link=threshold", "hybrid"])
def test_two_sources_decode_as_they_do_beside_an_idle_third(case):
    """Pairs have a quick path of their own."""
    generator, scheme = seeded(0, CPU), uplink(f"scheme={case}").radio.scheme
    power, gain, priority = torch.rand(3, 4000, 3, generator=generator)
    power = 9 * power * (power > 0.2) * torch.tensor([1, 1, 0])
    received, split = power * gain * (gain > 0.1), priority[:, 2] > 0.5
    three = Transmission(power, priority.argsort(), split)
    two = Transmission(power[:, :2], priority[:, :2].argsort(), split)
    decoded = scheme.decode(0.7, two, received[:, :2])
    assert torch.equal(decoded, scheme.decode(0.7, three, received)[:, :2])
    assert len(decoded.unique(dim=0)) == 4
