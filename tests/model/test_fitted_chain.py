"""shadowing=trace: the fit, and the chain that it gives."""

import numpy as np
import pytest
import torch
from support import correlated_trace, keys, result_of, uplink

from aoitorch import api
from aoitorch.evaluation.simulation import simulate
from aoitorch.model.shadowing import trace as fitted
from aoitorch.model.shadowing.trace_fit import StateRule, fit_rules
from aoitorch.model.tensors import CPU, exact, seeded

ALONE = "scheme=tdma system.sources=1 system.levels=6 system.max_rounds=2 system.max_age=30"


def chain_of(overrides):
    return uplink(f"{ALONE} shadowing=trace {overrides}").radio.ages.chain(0)


@pytest.mark.parametrize("smoothing", [0, 0.5, 0.9])
def test_the_state_follows_the_stated_recursion_on_earlier_readings(smoothing):
    gains = np.random.default_rng(0).exponential(size=500)
    rule = StateRule(smoothing=smoothing, floor_db=-10, edges_db=(-3, -1, 2))
    average, expected = 0.0, []
    for gain in [*gains, *gains]:
        expected.append(sum(edge < average for edge in rule.edges_db))
        average = smoothing * average + (1 - smoothing) * max(10 * np.log10(gain), -10)
    assert rule.states(gains).tolist() == expected[500:]


def test_the_states_together_give_the_trace_s_own_distribution(tmp_path):
    chain = chain_of(f"{correlated_trace(tmp_path / 'a.csv')} shadowing.states=4")
    gains, floors = chain.fitted.trace.gains, exact([0.05, 0.4, 1.1, 3.0])
    state = chain.rule.states(gains)
    assert chain.stationary.numpy() == pytest.approx(np.bincount(state) / len(gains))
    survival = sum(
        chain.stationary[q] * chain.transitions[q][end] * fading.survival(floors / chain.gains[q])
        for q, row in enumerate(chain.fadings)
        for end, fading in enumerate(row)
    )
    assert survival == pytest.approx(chain.fitted.survival(floors))
    for q, thresholds in enumerate(chain.thresholds(chain.fitted, 6)):
        own = np.sort(gains[state == q])
        assert thresholds.tolist() == sorted({own[i * len(own) // 6] for i in range(1, 6)})


def test_held_out_prediction_finds_the_memory_that_there_is(tmp_path):
    def rule(**how):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        return chain_of(correlated_trace(path, 4000, **how)).rule

    assert rule(correlation=0).count == 2
    plain, noisy = rule(correlation=0.97), rule(correlation=0.99, noise_db=5)
    assert plain.count >= 6 and plain.smoothing == 0
    assert noisy.smoothing >= 0.75


def test_ties_and_zeros_still_fill_every_state():
    gains = np.random.default_rng(0).choice([0, 0.5, 1, 4], 300, p=[0.05, 0.02, 0.9, 0.03])
    (rule,) = fit_rules([gains], 3, 0)
    assert set(rule.states(gains)) == {0, 1, 2}
    with pytest.raises(api.InputError, match="states=5"):
        fit_rules([gains], 5, 0)


@pytest.mark.parametrize(
    "setting",
    [
        "scheme=noma system.power_db=8",
        "scheme=tdma traffic=bernoulli traffic.rate=0.6 system.max_age=4",
        "scheme=oma channel.mean_gain_db=[0,5] penalty=power penalty.exponent=2",
    ],
)
def test_the_simulator_agrees_with_the_certified_optimum(tmp_path, setting):
    a, b = tmp_path / "a.csv", tmp_path / "b.csv"
    correlated_trace(b, 900, 0.6, seed=1)
    solution = api.solve(
        keys(
            f"{correlated_trace(a)} channel.path=[{a},{b}] shadowing=trace shadowing.states=2 "
            f"system.levels=4 system.max_rounds=1 system.max_age=8 system.rate=1 {setting}"
        )
    )
    env = api.UplinkEnv(solution.uplink, CPU)
    found = simulate(solution.policy, env, seeded(0, CPU), 200_000, 200)
    assert solution.converged
    assert found.cost == pytest.approx(solution.cost, abs=2 * found.cost_margin)
    assert ((found.power - solution.performance.power).abs() < 2 * found.power_margin).all()


def test_a_saved_run_keeps_its_fit_whatever_the_fitting_becomes(tmp_path, monkeypatch):
    config = keys(f"{ALONE} {correlated_trace(tmp_path / 'a.csv')} shadowing=trace")
    solution = api.solve(config, tmp_path / "run")
    monkeypatch.delattr(fitted, "fit_rules")
    _, opened = api.open_run(tmp_path / "run")
    assert opened.radio.ages.chain(0).transitions == solution.uplink.radio.ages.chain(0).transitions
    assert torch.equal(opened.radio.shadow_table, solution.uplink.radio.shadow_table)
    (fit,) = result_of(tmp_path / "run")["shadowing_fit"]
    assert fit["states"] == len(fit["transitions"]) and fit["error_db"] < fit["memoryless_error_db"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("", "channel of source 1"),
        ("{trace} assumed=rayleigh", "assumed of source 1"),
        ("{trace} shadowing.rule={{smoothing:0,floor_db:-9,edges_db:[2,1]}}", "shadowing.rule"),
        ("{trace} shadowing.states=1", "shadowing.states"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(tmp_path, overrides, message):
    with pytest.raises(api.InputError, match=message):
        chain_of(overrides.format(trace=correlated_trace(tmp_path / "a.csv", 50)))
