import io
import math

import pytest
import torch
import yaml
from support import ROOT, SMALL, keys, uplink

from aoitorch.agents.base import Learner
from aoitorch.agents.loop import Trainer, Training
from aoitorch.agents.neural.boltzmann import Boltzmann
from aoitorch.agents.neural.ppo import accumulated, clipped_cost
from aoitorch.envs.batched import UplinkEnv
from aoitorch.errors import InputError
from aoitorch.evaluation.action_maps import levels_of
from aoitorch.evaluation.simulation import assess, simulate
from aoitorch.model.tensors import CPU, seeded
from aoitorch.policies.network import PRICE_GRID, dithered
from aoitorch.policies.seating import Offer, Seating
from aoitorch.runs.store import load_policy, save_policy, save_record
from aoitorch.solvers.certified.solver import Certified

both_agents = pytest.mark.parametrize("agent", ["dqn", "ppo"])
THREE = f"{SMALL} system.sources=3 system.power_db=[5,12,8] channel.mean_gain_db=[0,-3,2]"
SCHEMES = [
    "scheme=oma scheme.shares=[0.5,0.3,0.2]",
    "scheme=noma",
    "scheme=noma scheme.order=[3,1,2]",
    "scheme=noma system.power_levels_db=[0,6,12]",
    "scheme=tdma",
    "scheme=hybrid",
    "scheme=hybrid scheme.order=[2,3,1]",
]


def trainer(overrides, slots, seed=0, planned=None):
    found = keys(overrides)
    learner = Learner.parse(found.pop("agent"))
    scenario = " ".join(one for one in overrides.split() if not one.startswith("agent"))
    return Trainer(uplink(scenario), learner, Training(slots=slots), seed, CPU, planned)


def finished(run):
    while not run.done:
        run.step()
    return run


def checkpoint(run):
    file = io.BytesIO()
    torch.save(run.state_dict(), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def fingerprint(run):
    policy = run.agent.freeze()[0]
    return torch.cat([policy.log_price, *(one.flatten() for one in policy.heads.parameters())])


def random_offer(seating, copies, generator):
    groups, size, seats, levels = seating.power.shape
    keys = torch.randn(copies * groups, size, 4, generator=generator)
    return Offer(keys, torch.randn(seats, levels, 4, generator=generator))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_seated_actions_are_the_radios_own_and_are_priced_as_sent(scheme):
    radio, generator = uplink(f"{THREE} {scheme}").radio, seeded(0, CPU)
    seating = Seating.of(radio, torch.arange(radio.idle), 32)
    offer, price = random_offer(seating, 500, generator), torch.tensor([0.02, 0.01, 0.03])
    greedy = seating.greedy(offer, price)
    drawn = Boltzmann(seating, offer, price, 1.0).sample(generator, epsilon=0.5)
    assert len(drawn.mode.unique()) == len(seating.size)
    for decision in (drawn, greedy):
        action, radio = seating.transmission(decision), radio.to(CPU)
        asked = radio.transmit(levels_of(action, radio), action.order, action.split)
        torch.testing.assert_close(asked, action)
        assert (decision.entry > 0).sum(1).equal(seating.size[decision.mode])
    surplus = offer.saving(greedy.entry) - seating.charge(price, action.power)
    torch.testing.assert_close(seating.best_surplus(offer, price), surplus)


@pytest.mark.parametrize(
    ("scheme", "sizes"),
    [
        ("oma", [0, 1]),
        ("tdma", [0, 1]),
        ("noma", [0, 1, 2, 3, 4, 5]),
        ("hybrid", [0, 1, 2, 2, 3, 3, 4, 4, 5, 5]),
    ],
)
def test_modes_follow_what_the_scheme_admits(scheme, sizes):
    radio = uplink(f"scheme={scheme} system.sources=9 system.rate=0.3").radio
    assert Seating.of(radio, torch.arange(radio.idle), 5).size.tolist() == sizes


def test_boltzmann_draws_as_often_as_its_log_probability_says():
    radio, generator, draws = uplink(f"{SMALL} scheme=hybrid").radio, seeded(1, CPU), 100_000
    seating = Seating.of(radio, torch.tensor([1, 5]), 2)
    keys, codes = random_offer(seating, 1, generator)
    rule = Boltzmann(seating, Offer(keys.expand(draws, -1, -1), codes), torch.ones(2) / 9, 2.0)
    decision = rule.sample(generator)
    uniform = 1 / (2 * len(seating.size) * 2.0 ** seating.size[decision.mode])
    stated = rule.log_probability(decision).exp() * uniform
    name = decision.ranking[:, 0] + 2 * decision.entry[:, 0] + 100 * decision.entry[:, 1]
    _, which, counts = name.unique(return_inverse=True, return_counts=True)
    assert len(counts) == 2 * (1 + 2 + 4 + 4)
    assert ((counts[which] / draws - stated).abs() < 4.5 * (stated / draws).sqrt()).all()


def test_dithering_keeps_the_mean_log_price():
    log_price, draws = torch.tensor([0.234, -1.07]), (torch.arange(1000) + 0.5) / 1000
    found = dithered(log_price, draws.view(-1, 1, 1)).log()
    torch.testing.assert_close(found.mean(0), log_price, atol=1e-4, rtol=0)
    assert (found - log_price).abs().max() < PRICE_GRID


def test_ppo_rules_on_tiny_inputs():
    assert accumulated(torch.tensor([1.0, 2.0, 4.0]), 0.5).tolist() == [1 + 1 + 1, 2 + 2, 4]
    doubled = torch.tensor([math.log(2)])
    assert clipped_cost(doubled, torch.tensor([-1.0]), 0.2) == pytest.approx(-1.2)  # gain is capped
    assert clipped_cost(doubled, torch.tensor([1.0]), 0.2) == pytest.approx(2)  # harm is not


@both_agents
def test_yaml_defaults_are_the_class_defaults(agent):
    listed = yaml.safe_load((ROOT / f"conf/agent/{agent}.yaml").read_text())
    assert listed == Learner.parse(agent).model_dump()


@both_agents
def test_the_seed_alone_decides_the_result(agent):
    global_state = torch.get_rng_state()
    runs = [finished(trainer(f"{SMALL} agent={agent}", 2500, seed)) for seed in (3, 3, 4)]
    first, again, other = map(fingerprint, runs)
    assert first.equal(again) and not first.equal(other)
    assert torch.get_rng_state().equal(global_state)


@both_agents
@pytest.mark.parametrize("scheme", ["oma", "hybrid"])
def test_resuming_at_any_step_gives_the_same_result(agent, scheme):
    settings = f"{SMALL} scheme={scheme} agent={agent}"
    whole, saved = trainer(settings, 64 * 50), []
    while not whole.done:
        if whole.step_count in (0, 13, 28, 44):  # in a rollout, and in the calibration
            saved.append(checkpoint(whole))
            whole.agent.freeze()
        whole.step()
    for state in saved:
        resumed = trainer(settings, 64 * 50)
        resumed.load_state_dict(state)
        assert fingerprint(finished(resumed)).equal(fingerprint(whole))


@both_agents
def test_more_slots_restart_the_learning(agent):
    short = finished(trainer(f"{SMALL} agent={agent}", 1500))
    longer = trainer(f"{SMALL} agent={agent}", 6400, planned=1500)
    longer.load_state_dict(checkpoint(short))
    assert finished(longer).slots == 6400
    assert not longer.agent.heads.mix.equal(short.agent.heads.mix)
    assert longer.agent.averaged < 0.45 * longer.steps


@both_agents
@pytest.mark.parametrize(
    ("case", "slots"),
    [(SMALL, 1), (SMALL, 2), ("system.sources=1 system.levels=2 system.max_rounds=1", 1500)]
    + [(f"{THREE} {scheme}", 1500) for scheme in SCHEMES]
    + [("system.sources=300 system.rate=0.01 scheme=hybrid agent.levels=4", 54 * 16)]
    + [("system.sources=12 system.rate=20 scheme=oma system.power_db=-100", 1500)]
    + [("system.power_db=[-100,100] system.weights=[0.000001,1000000] system.max_age=auto", 1500)],
)
def test_any_size_runs_and_never_takes_the_default_device(agent, case, slots):
    with torch.device("meta"):
        run = finished(trainer(f"agent={agent} {case}", slots))
        action = run.agent.freeze()[0].act(run.state, seeded(0, CPU))
    assert 0 < run.slots <= slots
    assert fingerprint(run).isfinite().all() and run.agent.multipliers.isfinite().all()
    assert action.power.shape == run.state.age.shape and action.power.isfinite().all()
    assert all(point.keys() == run.curve[0].keys() for point in run.curve)


@both_agents
@pytest.mark.parametrize("scheme", ["oma", "noma"])
def test_learns_a_small_unequal_case(agent, scheme):
    case = f"{SMALL} scheme={scheme} system.power_db=[1,6] system.weights=[2,1]"
    run, truth = finished(trainer(f"{case} agent={agent}", 50_000)), uplink(case)
    found = assess(run.agent.freeze()[0], truth)
    assert found.aoi_margin is None
    assert found.aoi < 1.08 * Certified().solve(truth).aoi
    assert found.overspend(truth.radio) < 0.01


@both_agents
def test_a_fixed_multiplier_stays_and_its_lagrangian_is_minimised(agent):
    truth = uplink(f"{SMALL} scheme=oma")
    optimum = Certified().solve(truth)
    price = round(float(optimum.multipliers[0]), 4)
    run = trainer(f"{SMALL} scheme=oma agent={agent} agent.fixed_multiplier={price}", 20_000)
    found, best = assess(finished(run).agent.freeze()[0], truth), optimum.performance
    assert run.agent.multipliers[0].tolist() == pytest.approx([price, price])
    assert found.aoi + price * found.power.sum() < 1.03 * (best.aoi + price * best.power.sum())
    with pytest.raises(InputError, match=r"agent\.fixed_multiplier lists 3"):
        trainer(f"agent={agent} agent.fixed_multiplier=[1,2,3]", 10)


@pytest.mark.parametrize("scheme", ["oma", "hybrid"])
def test_a_saved_network_and_its_table_act_alike(scheme, tmp_path):
    case = f"{SMALL} scheme={scheme} system.power_db=[3,9] system.max_age=60"
    frozen, truth = finished(trainer(f"{case} agent=dqn", 8000)).agent.freeze()[0], uplink(case)
    save_policy(tmp_path / "policy.pt", frozen)
    policy = load_policy(tmp_path / "policy.pt")
    assert policy.suits(2, 2) and not policy.suits(3, 2) and not policy.suits(2, 4)
    listed = assess(frozen, truth)
    sampled = simulate(policy, UplinkEnv(truth, CPU), seeded(0, CPU), 400_000, 400)
    assert abs(sampled.aoi - listed.aoi) < 2 * sampled.aoi_margin
    assert ((sampled.power - listed.power).abs() < 2 * sampled.power_margin).all()


def test_a_broken_network_file_is_refused(tmp_path):
    policy = trainer(f"{SMALL} agent=ppo", 10).agent.freeze()[0]
    for log_price in (torch.zeros(3), torch.full((2,), math.nan)):
        payload = policy.payload() | {"log_price": log_price}
        save_record(tmp_path / "policy.pt", "policy", {"kind": policy.kind, "policy": payload})
        with pytest.raises(InputError, match="no usable policy"):
            load_policy(tmp_path / "policy.pt")


def test_the_weights_do_not_grow_with_the_sources():
    runs = [trainer(f"agent=dqn system.sources={n} system.rate=0.1", 10) for n in (2, 40)]
    few, many = ([one.shape for one in run.agent.heads.parameters()] for run in runs)
    assert few == many
    assert runs[1].agent.freeze()[0].as_table() is None
