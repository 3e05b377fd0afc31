import io
import math
import shutil
from dataclasses import replace

import pytest
import torch
import yaml
from learning import finish, trainer
from support import ROOT, SMALL, result_of, uplink

from aoitorch import api
from aoitorch.agents.base import Learner
from aoitorch.agents.neural.boltzmann import Boltzmann
from aoitorch.agents.neural.counts import Counts
from aoitorch.agents.neural.critic import Slots
from aoitorch.agents.neural.listing import list_queues
from aoitorch.agents.neural.ppo import accumulated, clipped_cost
from aoitorch.envs.batched import UplinkEnv
from aoitorch.errors import InputError
from aoitorch.evaluation.action_maps import levels_of
from aoitorch.evaluation.simulation import assess, simulate
from aoitorch.model.ages import AgeState
from aoitorch.model.tensors import CPU, seeded
from aoitorch.policies.network import Pricing
from aoitorch.runs.store import load_policy, save_policy, save_record
from aoitorch.solvers.certified.solver import Certified

both_agents = pytest.mark.parametrize("agent", ["dqn", "ppo"])
THREE = f"{SMALL} system.sources=3 system.power_db=[5,12,8] channel.mean_gain_db=[0,-3,2]"
SHADOWED = "shadowing=markov shadowing.gains_db=[-6,2] shadowing.transitions=[[0.7,0.3],[0.2,0.8]]"
GENERAL = f"traffic=bernoulli traffic.rate=0.7 {SHADOWED} penalty=power penalty.exponent=1.5"
SCHEMES = [
    "scheme=oma scheme.shares=[0.5,0.3,0.2]",
    "scheme=noma",
    "scheme=noma scheme.order=[3,1,2]",
    "scheme=noma system.power_levels_db=[0,6,12]",
    "scheme=tdma",
    "scheme=hybrid",
    "scheme=hybrid scheme.order=[2,3,1]",
    f"scheme=noma scheme.subchannels=2 scheme.max_superposed=2 {GENERAL}",
    f"scheme=hybrid system.peak_power_db=12 {SHADOWED}",
    "scheme=tdma scheme.subchannels=2 channel=erasure penalty=deadline penalty.limit=[2,3,9]",
]


def checkpoint(run):
    file = io.BytesIO()
    torch.save(run.state_dict(), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def fingerprint(run):
    policy = run.agent.freeze()[0]
    parts = *policy.pricing, policy.queues.chance, *policy.network.parameters()
    return torch.cat([one.flatten() for one in parts])


def random_queues(radio, generator, levels=24):
    queues = list_queues(radio, levels, 32)
    return replace(queues, chance=torch.rand(queues.chance.shape, generator=generator))


def random_states(radio, copies, generator):
    states = radio.ages.states(1, CPU)
    picks = torch.randint(len(states.age), (copies, radio.sources), generator=generator)
    return AgeState(*(part[picks, 0] for part in states))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_listed_actions_are_the_radios_own_and_are_priced_as_sent(scheme):
    radio, generator = uplink(f"{THREE} {scheme}").radio, seeded(0, CPU)
    queues, state = random_queues(radio, generator), random_states(radio, 500, generator)
    worth, price = torch.rand(500, 3, 2, generator=generator), torch.tensor([0.2, 0.1, 0.3])
    offer, radio = queues.offer(state, worth, price), radio.to(CPU)
    drawn, _ = Boltzmann(queues, offer, 5.0).sample(generator, epsilon=0.5)
    for decision in (drawn, queues.greedy(offer)):
        action, entry = queues.carry_out(state, decision)
        asked = radio.transmit(levels_of(action, radio, state), action.order, action.split, state)
        torch.testing.assert_close(asked, action)
        assert (entry < queues.idle).equal(action.power > 0) and action.power.any()
    chance = torch.nn.functional.pad(queues.chance, (0, 0, 0, 1)).view(-1, 2)
    saving = (chance[queues.cells(state, entry)] * worth).sum(-1)
    surplus = (saving - price * action.power / radio.budgets).sum(1)
    torch.testing.assert_close(queues.greedy_surplus(offer)[1].amax(-1).sum(1), surplus)


@pytest.mark.parametrize(
    ("scheme", "lengths", "warning"),
    [
        ("oma", [1], None),
        ("tdma", [1], None),
        ("noma scheme.max_superposed=4", [1, 2, 3, 4], None),
        ("noma scheme.subchannels=5", [1, 2], "superposes only 1, 2 of up to 9"),
        ("noma", [1, 2, 3, 4, 5], "raise agent.max_together=5"),
        ("hybrid", [1, 2, 2, 3, 3, 4, 4, 5, 5], "splits a slot among only"),
    ],
)
def test_queues_follow_what_the_scheme_admits_and_narrowing_is_told(scheme, lengths, warning):
    case = f"scheme={scheme} system.sources=9 system.rate=0.3 agent=dqn agent.max_together=5"
    agent = trainer(case, 10).agent
    assert [kind.length for kind in agent.queues.kinds] == lengths
    told = [one for one in agent.warnings() if "at a time" in one]
    assert [warning in one for one in told] == [True] * bool(warning)


def test_boltzmann_draws_as_often_as_its_log_probability_says():
    radio, generator, draws = uplink(f"{SMALL} scheme=hybrid").radio, seeded(1, CPU), 100_000
    queues, ones = random_queues(radio, generator, levels=2), torch.ones(draws, 2).long()
    worth = torch.rand(2, 2, generator=generator).expand(draws, -1, -1)
    rule = Boltzmann(queues, queues.offer(AgeState(ones, ones), worth, torch.ones(2) / 9), 2.0)
    decision, logs = rule.sample(generator)
    torch.testing.assert_close(rule.log_probability(decision), logs)
    option = decision.option[:, 0]
    stated = (logs[:, 0] + queues.layout.log_prior[option]).exp() / (2 * (1 + len(queues.kinds)))
    name = decision.ranking[:, 0] + 2 * option
    _, which, counts = name.unique(return_inverse=True, return_counts=True)
    assert len(counts) == 2 * (1 + 2 + 2 * 4 + 4)
    assert ((counts[which] / draws - stated).abs() < 4.5 * (stated / draws).sqrt()).all()


def test_rounding_at_random_keeps_the_mean_log_price():
    log_price, draws = torch.tensor([0.234, -1.07]), (torch.arange(1000) + 0.5) / 1000
    grid, ones = torch.tensor([0.1, 0.03]), torch.ones(2)
    found = Pricing(log_price, grid, ones, ones, ones).at(ones, draws[:, None]).log()
    torch.testing.assert_close(found.mean(0), log_price, atol=1e-4, rtol=0)
    assert ((found - log_price).abs() < grid).all()


@pytest.mark.parametrize(("chances", "error"), [([0.5] * 8, 0.02), ([0.1, 0.9] * 4, 0.1)])
def test_sources_share_their_acks_only_if_they_are_alike(chances, error):
    radio = uplink("scheme=tdma system.sources=8 system.levels=9").radio
    counts, chances = Counts(list_queues(radio, 24, 32), 5), torch.tensor(chances)
    ones, entry = torch.ones(4800, 8).long(), torch.arange(4800)[:, None].expand(-1, 8) % 8
    decoded = torch.rand(4800, 8, generator=seeded(0, CPU)) < chances
    counts.add_acks(AgeState(ones, ones), entry, decoded, decoded & False)
    assert (counts.chances(0.0)[:, 0, :, 0] - chances[:, None]).abs().max() < error


@pytest.mark.parametrize("case", ["", GENERAL, "traffic=bernoulli traffic.buffer=false"])
def test_a_counterfactual_with_the_real_acks_is_what_really_followed(case):
    run, generator = trainer(f"{SMALL} agent=dqn {case}", 10), seeded(0, CPU)
    radio = run.env.radio
    state = AgeState(*(part.int() for part in random_states(radio, 500, generator)))
    action = radio.transmit(torch.ones_like(state.age).long(), state=state)
    following, decoded = run.env.step(state, action, generator)
    found = run.agent.critic.following(Slots(state, decoded, following), decoded.expand(2, -1, -1))
    assert decoded.any() and all(a[:500].equal(b) for a, b in zip(found, following, strict=True))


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
    runs = [finish(trainer(f"{SMALL} agent={agent}", 2500, seed)) for seed in (3, 3, 4)]
    first, again, other = map(fingerprint, runs)
    assert first.equal(again) and not first.equal(other)
    assert torch.get_rng_state().equal(global_state)


@both_agents
@pytest.mark.parametrize("scheme", ["oma", f"hybrid {GENERAL}"])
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
        assert fingerprint(finish(resumed)).equal(fingerprint(whole))


@both_agents
def test_more_slots_restart_the_learning(agent):
    short = finish(trainer(f"{SMALL} agent={agent}", 1500))
    longer = trainer(f"{SMALL} agent={agent}", 6400, planned=1500)
    longer.load_state_dict(checkpoint(short))
    assert finish(longer).slots == 6400
    assert not longer.agent.network.mix.equal(short.agent.network.mix)
    assert longer.agent.prices.steps < 0.45 * longer.steps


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
        run = finish(trainer(f"agent={agent} {case}", slots))
        action = run.agent.freeze()[0].act(run.state, seeded(0, CPU))
    assert 0 < run.slots <= slots
    assert fingerprint(run).isfinite().all() and run.agent.multipliers.isfinite().all()
    assert action.power.shape == run.state.age.shape and action.power.isfinite().all()
    assert all(point.keys() == run.curve[0].keys() for point in run.curve)


@both_agents
@pytest.mark.parametrize("scheme", [f"oma {GENERAL}", "noma"])
def test_learns_a_small_unequal_case(agent, scheme):
    case = f"{SMALL} scheme={scheme} system.power_db=[1,6] system.weights=[2,1]"
    run, truth = finish(trainer(f"{case} agent={agent}", 50_000)), uplink(case)
    found = assess(run.agent.freeze()[0], truth)
    assert found.aoi_margin is None
    assert found.cost < 1.08 * Certified().solve(truth).cost
    assert found.overspend(truth.radio) < 0.01


@pytest.mark.parametrize("slots", [1, 200, 3000, 12_000])
@pytest.mark.parametrize(
    "case",
    [
        "agent=dqn scheme=oma system.power_db=[-20,3]",
        f"agent=ppo {SMALL} scheme=tdma system.power_db=[15,-5] system.weights=[1,20] {SHADOWED}",
    ],
)
def test_a_short_run_keeps_the_budgets(case, slots):
    agent, truth = finish(trainer(case, slots)).agent, uplink(case.partition(" ")[2])
    found = assess(agent.freeze()[0], truth)
    assert found.aoi_margin is None and found.overspend(truth.radio) < 0.01
    assert slots > 200 or "rations its power" in agent.warnings()[0]


@both_agents
def test_a_fixed_multiplier_stays_and_its_lagrangian_is_minimised(agent):
    truth = uplink(f"{SMALL} scheme=oma")
    optimum = Certified().solve(truth)
    price = round(float(optimum.multipliers[0]), 4)
    run = trainer(f"{SMALL} scheme=oma agent={agent} agent.fixed_multiplier={price}", 20_000)
    found, best = assess(finish(run).agent.freeze()[0], truth), optimum.performance
    assert run.agent.multipliers[0].tolist() == pytest.approx([price, price])
    assert found.aoi + price * found.power.sum() < 1.03 * (best.aoi + price * best.power.sum())
    with pytest.raises(InputError, match=r"agent\.fixed_multiplier lists 3"):
        trainer(f"agent={agent} agent.fixed_multiplier=[1,2,3]", 10)


@pytest.mark.parametrize(
    "scheme", ["oma", "hybrid", f"noma scheme.subchannels=2 {SHADOWED}", "tdma traffic=bernoulli"]
)
def test_a_saved_network_and_its_table_act_alike(scheme, tmp_path):
    case = f"{SMALL} scheme={scheme} system.power_db=[3,9] system.max_age=60"
    frozen, truth = finish(trainer(f"{case} agent=dqn", 8000)).agent.freeze()[0], uplink(case)
    save_policy(tmp_path / "policy.pt", frozen)
    policy = load_policy(tmp_path / "policy.pt")
    assert policy.fits(truth.radio) and not policy.fits(uplink(THREE).radio)
    listed = assess(frozen, truth)
    sampled = simulate(policy, UplinkEnv(truth, CPU), seeded(0, CPU), 100_000, 200)
    assert abs(sampled.aoi - listed.aoi) < 2 * sampled.aoi_margin
    assert ((sampled.power - listed.power).abs() < 2 * sampled.power_margin).all()


def test_a_broken_network_file_is_refused(tmp_path):
    policy = trainer(f"{SMALL} agent=ppo", 10).agent.freeze()[0]
    for log_price in (torch.zeros(3), torch.full((2,), math.nan)):
        payload = policy.payload()
        payload["pricing"]["log_price"] = log_price
        save_record(tmp_path / "policy.pt", "policy", {"kind": policy.kind, "policy": payload})
        with pytest.raises(InputError, match="no usable policy"):
            load_policy(tmp_path / "policy.pt")


def test_the_weights_do_not_grow_with_the_sources():
    runs = [trainer(f"agent=dqn system.sources={n} system.rate=0.1", 10) for n in (2, 40)]
    few, many = ([one.shape for one in run.agent.network.parameters()] for run in runs)
    assert few == many
    assert runs[1].agent.freeze()[0].as_table() is None


def test_a_network_tells_ages_apart_only_while_the_cost_rises():
    network = trainer("agent=ppo penalty=deadline penalty.limit=[3,6]", 10).agent.network
    age = torch.tensor([[4, 7], [50, 90], [3, 7], [4, 6]])
    late, later, *in_time = network(AgeState(torch.ones_like(age), age)).worth
    assert torch.allclose(late, later)
    assert not any(torch.allclose(late, one) for one in in_time)


def test_a_network_is_taken_unchanged_to_more_sources(tmp_path):
    few = finish(trainer(f"{SMALL} agent=dqn", 1000)).agent
    save_policy(tmp_path / "policy.pt", few.freeze()[0])
    case = f"agent=ppo agent.network_from={tmp_path} scheme=tdma system.sources=20"
    many = finish(trainer(case, 2000)).agent
    assert many.network.mix.equal(few.network.mix) and many.chance.any()
    with pytest.raises(InputError, match=r"agent\.network_from=.* no network that fits"):
        trainer(f"{case} agent.hidden=8", 10)


@both_agents
def test_a_checkpoint_of_format_1_gives_its_policy_back_or_says_that_it_relearns(agent, tmp_path):
    released = ROOT / "tests/fixtures/released" / agent
    saved, folder = result_of(released), shutil.copytree(released, tmp_path / agent)
    for _ in range(2):  # the second time from the checkpoint that the first one wrote
        assert api.resume(folder).score.performance.aoi == pytest.approx(saved["aoi"], rel=1e-9)
    assert any("format 1" in note for note in api.resume(folder, 2 * saved["slots"]).notes)
