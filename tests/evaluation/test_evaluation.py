"""Exact evaluation and simulation, against closed forms, brute force and each other."""

from dataclasses import replace

import pytest
import torch
from brute_force import time_average
from support import SMALL, keys, run_forked, uplink

from aoitorch.api import open_run, solve
from aoitorch.envs.batched import UplinkEnv
from aoitorch.evaluation import chain, renewal
from aoitorch.evaluation.exact import evaluate_exactly, evaluate_table
from aoitorch.evaluation.simulation import simulate
from aoitorch.evaluation.space import SortedSpace, StateSpace
from aoitorch.evaluation.stationary import ignoring_state
from aoitorch.evaluation.tail import PERCENTILES
from aoitorch.model.action import Transmission
from aoitorch.model.age_process import AgeProcess
from aoitorch.model.tensors import CPU, exact, seeded
from aoitorch.policies.table import TablePolicy
from aoitorch.solvers.baselines.fixed_power import best_fixed_power
from aoitorch.solvers.certified.solver import Certified

SHADOWED = "shadowing=lognormal shadowing.states=2"


def random_policy(link, table_cap, seed):
    radio, generator = link.radio, seeded(seed, CPU)
    ages = radio.ages.capped(table_cap)
    actions = replace(radio, shadow_table=None).transmit(*radio.choices())
    shape = ages.count(radio.sources), 2
    choice = torch.randint(len(actions.power), shape, generator=generator)
    return TablePolicy.joint(ages, actions, choice, torch.rand(shape, generator=generator))


@pytest.mark.parametrize("rounds", [1, 2, 4])
@pytest.mark.parametrize("failure", [0.0, 0.3, 0.9, 0.999])
def test_constant_failure_probability_has_the_closed_form(rounds, failure):
    table = AgeProcess(rounds, rounds + 1)
    policy = TablePolicy.joint(table, Transmission.of(exact([[1.0]])), torch.zeros(table.count()))
    found = evaluate_table(
        policy, exact([[failure, 1 - failure]]), AgeProcess(rounds, 10**6), exact([1])
    )
    lost = failure**rounds
    assert found.aoi == pytest.approx(
        2 / (1 - failure) - 1 - rounds * lost / (1 - lost) + 0.5, rel=1e-6
    )


@pytest.mark.parametrize(
    "case",
    [
        "system.max_rounds=1 system.max_age=30",
        "system.max_age=4",
        "system.max_age=2000 penalty=power penalty.exponent=[1,2,5,0.5,3]",
        "system.max_rounds=3 penalty=deadline penalty.limit=[9,2,1,40,1]",
    ],
)
def test_the_closed_form_for_constant_chances_is_the_chains(case):
    radio, success = uplink(f"system.sources=5 {case}").radio, exact([0, 1e-3, 0.2, 0.9, 1])
    events, ones = torch.stack([1 - success, success], 1)[:, None], exact([[1]] * 5)
    quick, slow = (ignoring_state(radio, events, ones, ones, tail) for tail in (False, True))
    for name in ("aoi_per_source", "cost_per_source", "cap_share", "power"):
        assert torch.allclose(getattr(quick, name), getattr(slow, name), 1e-6, 1e-9), name


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize(
    ("case", "table_cap"),
    [
        ("system.max_rounds=2 system.max_age=9", 9),
        ("system.max_rounds=2 system.max_age=12", 3),
        ("system.max_rounds=3 system.max_age=8 scheme=tdma", 3),
        ("system.max_rounds=3 system.max_age=3", 3),
        ("system.max_rounds=2 system.max_age=8 system.overflow=wrap", 4),
        ("system.max_rounds=1 system.max_age=6 system.sources=3 scheme=hybrid", 3),
        ("system.max_rounds=4 system.max_age=60 system.sources=1 scheme=oma", 6),
        # Updates that grow stale in the buffer, past the table's end.
        ("system.max_age=24 system.sources=1 traffic=bernoulli traffic.rate=0.15", 3),
        ("system.max_age=5 traffic=bernoulli traffic.rate=[0.2,0.6] penalty=power", 2),
        ("system.max_age=9 traffic=bernoulli traffic.buffer=false scheme=hybrid", 3),
        (f"system.max_age=11 system.sources=1 traffic=bernoulli {SHADOWED} penalty=deadline", 4),
        (f"system.max_age=9 system.max_rounds=1 {SHADOWED} scheme.subchannels=2", 3),
        (f"system.max_age=5 system.max_rounds=2 {SHADOWED} system.overflow=wrap", 3),
    ],
)
def test_exact_evaluation_matches_brute_force(case, table_cap, dense, monkeypatch):
    monkeypatch.setattr(renewal, "_MOST_DENSE", 10**6 if dense else 0)
    monkeypatch.setattr(chain, "_MOST_FACTORISED", 10**6 if dense else 0)
    link = uplink(f"system.levels=4 {case}")
    policy = random_policy(link, table_cap, seed=0)
    found = evaluate_exactly(policy, link)
    known, tail = time_average(policy, link), found.tail
    shares = known.pop("shares")
    for name, theirs in known.items():
        ours = getattr(tail if name == "peak_age" else found, name)
        assert ours.tolist() == pytest.approx(theirs.tolist(), rel=1e-7, abs=1e-8), name
    for ours, theirs, percentiles in zip(tail.shares, shares, tail.percentiles, strict=True):
        assert ours.tolist() == pytest.approx(theirs[: len(ours)].tolist(), abs=1e-8)
        assert theirs[len(ours) :].sum() < 1e-8
        below = [int((theirs.cumsum() < percent / 100).sum()) for percent in PERCENTILES]
        assert (percentiles - 1).tolist() == below


def test_a_multichain_policy_is_averaged_from_the_start_state():
    # Nobody sends at the start. At (2, 2) one try succeeds with probability 0.3: from then on every
    # second slot decodes for sure, so the ages are 2, 3, 2, 3... Otherwise the source gives up.
    ages = AgeProcess(2, 6)
    rounds, age = (part[:, 0] for part in ages.states(1, CPU))
    choice = (rounds == 2) * ((age == 2) + 2 * (age == 3))
    policy = TablePolicy.joint(ages, Transmission.of(exact([[0.0], [1.0], [2.0]])), choice)
    found = evaluate_table(policy, exact([[1, 0], [0.7, 0.3], [0, 1]]), ages, exact([1]))
    assert found.aoi == pytest.approx(0.3 * 3 + 0.7 * 6.5, rel=1e-5)
    assert found.power.item() == pytest.approx(0.3, rel=1e-5)
    assert not found.settled  # every single run has the one average or the other


@pytest.mark.parametrize("case", ["", f"{SHADOWED} system.power_levels_db=[30]"])
def test_iteration_puts_no_weight_on_states_that_cannot_be_reached(case, monkeypatch):
    """Both always decode, and so never reach the ages at which they would give up for good."""
    monkeypatch.setattr(renewal, "_MOST_DENSE", 0)
    link = uplink(f"scheme=oma channel=erasure channel.success=1 system.max_age=12 {case}")
    ages = link.radio.ages
    choice = (ages.states(2, CPU).age < 6).all(1)
    policy = TablePolicy.joint(ages, Transmission.of(exact([[0, 0], [1e3, 1e3]])), choice)
    assert evaluate_exactly(policy, link).aoi == pytest.approx(3, rel=1e-8)


@pytest.mark.parametrize(
    "case", ["scheme=oma", "scheme=noma", "scheme=tdma", "scheme=hybrid system.overflow=wrap"]
)
def test_simulation_agrees_with_exact_evaluation(case):
    """Within twice the 95% half-width, which is about four standard errors."""
    link = uplink(f"{SMALL} system.weights=[1,2] {case}")
    solution = Certified().solve(link)
    for policy, known in [(solution.policy, solution.performance), best_fixed_power(link)]:
        found = simulate(policy, UplinkEnv(link, CPU), seeded(0, CPU), slots=400_000, horizon=400)
        assert abs(found.aoi - known.aoi) < 2 * found.aoi_margin < 0.03 * known.aoi
        assert ((found.power - known.power).abs() <= 2 * found.power_margin + 1e-4).all()
        assert found.overlap_share == pytest.approx(known.overlap_share, abs=0.005)
        if known.tail:
            assert torch.allclose(found.tail.peak_age, known.tail.peak_age, rtol=0.01)
            assert (found.tail.percentiles - known.tail.percentiles).abs().max() <= 1


def test_one_seed_gives_one_simulation():
    link = uplink(SMALL)
    policy, env = random_policy(link, 5, seed=0), UplinkEnv(link, CPU)
    aoi = [simulate(policy, env, seeded(seed, CPU), 4000, 50).aoi for seed in (0, 0, 1)]
    assert aoi[0] == aoi[1] != aoi[2]


def test_sampled_fixed_power_agrees_with_simulation():
    link = uplink("system.sources=16 system.rate=0.02 system.power_db=10")
    policy, sampled = best_fixed_power(link)
    found = simulate(policy, UplinkEnv(link, CPU), seeded(0, CPU), slots=50_000, horizon=800)
    assert abs(found.aoi - sampled.aoi) < 2 * (found.aoi_margin + sampled.aoi_margin)


def test_an_overspend_within_the_noise_is_called_so():
    link = uplink(SMALL)
    radio, found = link.radio, best_fixed_power(link)[1]

    def warning(margin):
        noisy = replace(found, power=1.1 * radio.budgets, power_margin=margin * radio.budgets)
        return next(one for one in noisy.warnings(radio) if "by 10.0%" in one)

    assert "noise" in warning(0.2) and "no fair rival" in warning(0.05)


def test_another_channel_keeps_the_runs_mean_gains_unless_given_its_own(tmp_path):
    solve(keys(f"{SMALL} scheme=oma channel=rician channel.mean_gain_db=[-10,0]"), tmp_path / "run")
    for channel, gains in (
        ("rayleigh", [0.1, 1]),
        ({"name": "saved", "k_factor_db": 0}, [0.1, 1]),
        ({"name": "rayleigh", "mean_gain_db": 0}, [1, 1]),
        (
            {"name": "mixed", "each": ["rayleigh", {"name": "rayleigh", "mean_gain_db": 10}]},
            [1, 10],
        ),
    ):
        assert open_run(tmp_path / "run", channel)[1].mean_gains.tolist() == pytest.approx(gains)
    done = run_forked("evaluate", "run=run", "channel=nakagami", "slots=2000", cwd=tmp_path)
    assert "Mean gain: -10, 0 dB" in done.stdout


@pytest.mark.parametrize("sources", [2, 3])
def test_the_shadowing_step_on_sorted_states_is_the_listed_one(sources):
    keys = f"system.sources={sources} system.max_rounds=2 system.max_age=3 shadowing=lognormal"
    space = SortedSpace(uplink(f"{keys} shadowing.states=3").radio.process, sources)
    listed = space.joint_chance()
    some = torch.rand(space.size, dtype=torch.float64, generator=seeded(0, CPU))
    assert space.expected(some).numpy() == pytest.approx(listed @ some.numpy())
    assert space.dispersed(some).numpy() == pytest.approx(listed.T @ some.numpy())


@pytest.mark.parametrize(("rate", "cap", "sending"), [(0.1, 12, 0.6), (0.7, 30, 1), (0.3, 9, 0)])
def test_the_diagonals_of_a_buffered_source_solve_the_general_equations(rate, cap, sending):
    link = uplink(f"system.sources=1 traffic=bernoulli traffic.rate={rate} system.max_age={cap}")
    space = StateSpace(link.radio.process, 1)
    sends, won, cost = torch.rand(3, space.size, dtype=torch.float64, generator=seeded(0, CPU))
    won *= (sends < sending) * space.states.can_send[:, 0]
    outcomes = torch.stack([1 - won, won], 1)
    fast, plain = chain.markov_chain(space, outcomes), chain.GeneralChain(space, outcomes)
    assert type(fast) is chain.BufferedChain
    assert fast.occupancy.numpy() == pytest.approx(plain.occupancy.numpy(), abs=1e-8)
    for ours, theirs in zip(fast.values(cost), plain.values(cost), strict=True):
        assert exact(ours).numpy() == pytest.approx(exact(theirs).numpy(), abs=1e-5)
    assert type(chain.markov_chain(space, 0.99 * outcomes)) is chain.GeneralChain
