"""The threshold baseline, against the exact chain and against trying every rule."""

import itertools
import math
import random

import pytest
import torch
from support import ROOT, keys, uplink

from aoitorch.api import solve, train
from aoitorch.envs.batched import UplinkEnv
from aoitorch.evaluation.exact import evaluate_exactly
from aoitorch.evaluation.simulation import simulate
from aoitorch.model.tensors import CPU, seeded
from aoitorch.solvers.baselines.threshold import UNPROVEN, tune_threshold
from aoitorch.solvers.baselines.threshold_bound import CostBound
from aoitorch.solvers.baselines.threshold_chain import ThresholdChain
from aoitorch.solvers.baselines.threshold_rule import ThresholdRule, contentions

UNEQUAL = "system.rate=1 system.power_db=[2,6] system.weights=[1,2.5] system.max_rounds=2"
TRACE = f"channel=trace channel.path={ROOT}/tests/fixtures/released/rssi.csv channel.unit=db"
MODELS = [
    "scheme=hybrid channel=rician",
    "scheme=noma scheme.order=adaptive system.max_age=auto penalty=power penalty.exponent=2",
    "scheme=noma scheme.order=[2,1] scheme.link=threshold system.overflow=wrap",
    "scheme=tdma traffic=bernoulli traffic.rate=[0.3,0.8]",
    "scheme=noma traffic=bernoulli traffic.buffer=false penalty=deadline penalty.limit=[3,6]",
    "scheme=noma shadowing=lognormal shadowing.sigma_db=4 shadowing.correlation=0.8 "
    "shadowing.states=2 system.peak_power_db=7",
    f"scheme=tdma {TRACE} channel.column=2 shadowing=trace shadowing.states=2",
    "scheme=noma system.sources=3 system.power_db=4 system.weights=[1,2,3] scheme.subchannels=2",
]


@pytest.mark.parametrize("model", MODELS)
def test_batches_match_the_exact_chain_and_the_bound_stays_below(model):
    truth, pick = uplink(f"{UNEQUAL} system.levels=5 system.max_age=9 {model}"), random.Random(0)
    radio, compared = truth.radio, 0
    for _ in range(5):
        ages = tuple(pick.randint(1, 4) for _ in range(radio.sources))
        levels = [tuple(pick.randrange(1, radio.idle) for _ in ages) for _ in range(3)]
        contention = pick.choice(contentions(radio, alike=False))
        figures = ThresholdChain(truth, ages).figures(torch.tensor(levels), contention, math.inf)
        bound = CostBound(truth, contention)
        for own, cost, load, final in zip(levels, *figures, strict=True):
            found = evaluate_exactly(ThresholdRule(ages, own, contention).table(radio), truth)
            assert torch.allclose(load * radio.budgets, found.power, rtol=1e-6, atol=1e-8)
            if load.max() <= 1:
                compared += bool(final)
                assert cost == pytest.approx(found.cost, rel=1e-6) or not final
                least = torch.stack([bound.of(n, age)[own[n]] for n, age in enumerate(ages)])
                assert (least <= radio.weights * found.cost_per_source * (1 + 1e-6)).all()
    assert compared


def test_a_short_table_has_the_closed_form_age_under_arrivals():
    truth = uplink("system.sources=1 system.levels=2 traffic=bernoulli system.power_db=20")
    always = ThresholdRule((1,), (0,), contentions(truth.radio, True)[0]).table(truth.radio)
    assert evaluate_exactly(always, truth).aoi == pytest.approx(1 / 0.5 - 1 + 1 / 0.5 + 0.5)


def test_the_bound_is_reached_by_one_source_with_fresh_updates():
    truth = uplink("system.sources=1 system.max_rounds=1 system.levels=4 system.power_db=20")
    rule = ThresholdRule((5,), (1,), contentions(truth.radio, True)[0])
    found = evaluate_exactly(rule.table(truth.radio), truth)
    assert float(CostBound(truth, rule.contention).of(0, 5)[1]) == pytest.approx(found.cost)


@pytest.mark.parametrize(
    "case",
    [
        "system.sources=1 system.levels=6 system.max_age=20 system.power_db=-3",
        "system.sources=1 system.levels=5 system.max_age=12 traffic=bernoulli penalty=power",
        f"{UNEQUAL} scheme=tdma system.levels=3 system.max_age=3 system.weights=[1,1.1]",
        "scheme=noma system.rate=0.4 system.max_rounds=1 system.levels=3 system.max_age=2",
    ],
)
def test_no_rule_at_all_beats_one_that_is_proven_best(case):
    truth = uplink(case)
    radio, least = truth.radio, math.inf
    ages = itertools.product(range(1, radio.ages.max_age + 1), repeat=radio.sources)
    levels = itertools.product(range(radio.levels), repeat=radio.sources)
    for parts in itertools.product(ages, levels, contentions(radio, alike=False)):
        found = evaluate_exactly(ThresholdRule(*parts).table(radio), truth)
        least = min(least, found.cost if found.overspend(radio) <= 0 else math.inf)
    _, best, parameters = tune_threshold(truth, 10)
    assert parameters["proven_best"]
    assert best.cost == pytest.approx(least, rel=1e-8)


def test_the_search_backs_off_a_level_that_interferes():
    _, best, parameters = tune_threshold(uplink("system.rate=0.5 system.power_db=10"), 0)
    assert best.cost < 4.11  # the strongest affordable levels give 4.77
    assert (parameters["contention"], parameters["proven_best"]) == ("together", False)


def test_a_simulation_confirms_a_rule_under_arrivals_and_shadowing():
    truth = uplink(f"{UNEQUAL} {MODELS[5]} scheme=oma traffic=bernoulli system.levels=6")
    policy, best, _ = tune_threshold(truth)
    simulated = simulate(policy, UplinkEnv(truth, CPU), seeded(0, CPU), 200_000, 400)
    assert simulated.cost == pytest.approx(best.cost, rel=0.02)
    assert best.overspend(truth.radio) <= 0


def test_results_say_whether_the_rule_is_proven_best():
    case = f"{UNEQUAL} scheme=tdma system.levels=3 system.max_age=6"
    proven, hurried = (
        solve(keys(f"{case} solver=threshold solver.search_seconds={seconds}")).record()
        for seconds in (20, 0)
    )
    assert [one["threshold"]["proven_best"] for one in (proven, hurried)] == [True, False]
    assert [UNPROVEN in one["warnings"] for one in (proven, hurried)] == [False, True]
    learned = train(keys(f"{case} scheme=oma agent=q_paper train.slots=10")).record()
    assert learned["threshold_proven_best"] is True
