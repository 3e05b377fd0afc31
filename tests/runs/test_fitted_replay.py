"""`evaluate` with a fitted chain, with a guard, and on another trace."""

from collections import defaultdict
from unittest import mock

import numpy as np
import pytest
from second_device import imitated
from support import SMALL, correlated_trace, keys, result_of

from aoitorch import api
from aoitorch.evaluation.replay import ReplayEnv
from aoitorch.model.shadowing.trace_fit import StateRule
from aoitorch.model.tensors import CPU, seeded

LINK = "scheme=tdma system.sources=1 system.levels=8 system.max_rounds=1 system.max_age=60"
BRIEF = {"slots": 60_000, "horizon": 200}


def on(path, **more):
    return {"name": "trace", "path": str(path), "unit": "db", **more}


@pytest.fixture(scope="module", autouse=True)
def _no_trace_plots():
    with mock.patch("aoitorch.reporting.style.save_figure"):  # slow, and not the subject
        yield


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A memoryless and a fitted run on one trace."""
    folder = tmp_path_factory.mktemp("runs")
    trace = correlated_trace(folder / "first.csv", 20_000, 0.85)
    api.solve(keys(f"{LINK} {trace}"), folder / "plain")
    api.solve(keys(f"{LINK} {trace} shadowing=trace"), folder / "fitted")
    correlated_trace(folder / "second.csv", 20_000, 0.85, seed=1)
    return folder


def test_a_fitted_promise_holds_on_another_trace_where_a_memoryless_one_breaks(runs):
    config = {"channel": on(runs / "second.csv"), "replay": True, **BRIEF}
    fitted, plain = (api.evaluate({"run": runs / run, **config}) for run in ("fitted", "plain"))
    assert result_of(runs / "fitted")["warnings"] == []
    assert fitted.replayed.performance.aoi == pytest.approx(fitted.promised_cost, rel=0.05)
    assert fitted.replayed.performance.overspend(fitted.radio) < 0.06
    said = " ".join(plain.warnings)
    assert "the run promised" in said and "shadowing=trace" in said and "guard_slots" in said


def test_the_replayed_state_comes_from_the_reading_just_played(runs):
    rule = "shadowing.rule={smoothing:0,floor_db:-99,edges_db:[0]}"
    trace = f"channel=trace channel.path={runs / 'first.csv'} channel.unit=db"
    uplink = api.Scenario.parse(
        keys(f"{LINK} system.rate=1 {trace} shadowing=trace {rule}")
    ).build()
    env, generator = ReplayEnv(uplink, CPU, 20), seeded(0, CPU)
    state = env.reset(200, generator)
    for _ in range(5):  # a power of 1 decodes above 0 dB
        state, decoded = env.step(state, api.Transmission.of(state.age * 0 + 1.0), generator)
        assert decoded.any() and (state.shadow == decoded).all()


def test_the_rule_sees_a_change_of_mean_gain(runs):
    shares = [
        api.open_run(runs / "fitted", channel)[1].radio.ages.chain(0).stationary[0]
        for channel in ("saved", {"mean_gain_db": -6})
    ]
    assert shares[1] > 2 * shares[0]
    weaker = api.evaluate({"run": runs / "fitted", "channel": {"mean_gain_db": -6}, **BRIEF})
    assert weaker.simulated.aoi == pytest.approx(weaker.exact.aoi, rel=0.04)


def test_a_slightly_higher_mean_does_not_turn_ties_into_failures(runs, tmp_path):
    readings = np.loadtxt(runs / "first.csv")
    readings[::2000] = readings.max()
    np.savetxt(tmp_path / "b.csv", readings - 4)
    config = {"channel": on(tmp_path / "b.csv"), "slots": 1000}
    fitted, plain = (api.evaluate({"run": runs / run, **config}) for run in ("fitted", "plain"))
    assert fitted.exact.aoi == pytest.approx(fitted.promised_cost, rel=2e-3)
    assert any("-3.9 dB from that of the fitted" in one for one in fitted.warnings)
    assert plain.exact.aoi > 1.03 * plain.promised_cost
    (advice,) = (one for one in plain.warnings if "whole step" in one)
    config["channel"]["mean_gain_db"] = float(advice.rpartition("[")[2][:-1])
    mended = api.evaluate({"run": runs / "plain", **config})
    assert mended.exact.aoi == pytest.approx(plain.promised_cost, rel=2e-3)


def test_a_fitted_policy_is_refused_on_a_channel_without_readings(runs):
    with pytest.raises(api.InputError, match="shadowing=trace needs a measured trace"):
        api.evaluate({"run": runs / "fitted", "channel": "rayleigh"})


@pytest.mark.parametrize(
    ("how", "warning"),
    [
        ({"readings": 120, "correlation": 0.5}, "too short"),
        ({"correlation": 0.999}, "drifts"),
        ({"correlation": 0}, "hardly predict"),
    ],
)
def test_a_doubtful_fit_says_so(tmp_path, how, warning):
    trace = correlated_trace(tmp_path / "a.csv", **how)
    solution = api.solve(keys(f"{LINK} system.max_age=8 {trace} shadowing=trace"))
    assert any(warning in one for one in solution.warnings)


@pytest.mark.parametrize(("slots", "guard"), [(1000, 3), (1000, 200), (6400, 10)])
def test_the_guard_keeps_the_reported_power_within_the_budget(runs, tmp_path, slots, guard):
    config = {"channel": {"mean_gain_db": -4}, "slots": slots, "guard_slots": guard}
    found = api.evaluate({"run": runs / "plain", "replay": True, **config}, tmp_path, verbose=True)
    result = result_of(tmp_path)
    assert found.unguarded.power > 1.3 and result["exact_aoi"] is None
    for figures in (result, result["replay"]):
        assert 0.6 < figures["power"][0] <= 1.01 and figures["held_back_share"] > 0.1
    assert any("short for guard_slots" in one for one in found.warnings) == (slots == 1000)


@pytest.mark.parametrize(
    "model",
    [
        "scheme=oma traffic=bernoulli penalty=deadline penalty.limit=3",
        "scheme=tdma shadowing=lognormal shadowing.states=2 penalty=power penalty.exponent=2",
        "scheme=tdma scheme.subchannels=2 channel=erasure system.power_db=[0,unlimited]",
    ],
)
def test_every_model_is_evaluated_on_another_channel(tmp_path, model):
    api.solve(keys(f"{SMALL} system.levels=4 system.max_age=6 {model}"), tmp_path / "run")
    correlated_trace(tmp_path / "a.csv", 20_000, 0)
    config = {"run": tmp_path / "run", "channel": on(tmp_path / "a.csv"), "replay": True}
    found = api.evaluate(config | {"slots": 100_000, "horizon": 100})
    for figures in (found.simulated, found.replayed.performance):
        assert figures.cost == pytest.approx(found.exact.cost, abs=2 * figures.cost_margin)
    guarded = api.evaluate(config | {"slots": 2000, "guard_slots": 3})
    assert guarded.simulated.overspend(guarded.radio) <= 0.01


def test_training_continues_on_its_own_fit(tmp_path, monkeypatch):
    trace = correlated_trace(tmp_path / "a.csv", 500)
    config = keys(f"{LINK} system.max_age=8 {trace} shadowing=trace train.slots=100")
    first = api.train(config, tmp_path / "run")
    other = StateRule(smoothing=0.3, floor_db=-20, edges_db=(0,))
    monkeypatch.setattr(
        "aoitorch.model.shadowing.trace._rules", lambda *_: defaultdict(lambda: other)
    )
    config["train"]["slots"] = 2 * first.slots
    again = api.train(config, tmp_path / "run")
    assert again.record()["shadowing_fit"] == first.record()["shadowing_fit"]


def test_mixed_traces_replay_under_a_guard_on_a_second_device(runs, tmp_path):
    config = keys(f"{SMALL} scheme=oma system.max_age=6 shadowing=trace shadowing.states=2")
    config["channel"] = {"name": "mixed", "each": [on(runs / "first.csv"), on(runs / "second.csv")]}
    solution = api.solve(config, tmp_path)
    with imitated("mps"):
        found = api.evaluate(
            {"run": tmp_path, "slots": 1000, "replay": True, "guard_slots": 1, "device": "mps"}
        )
    assert found.unguarded.aoi == pytest.approx(solution.aoi)
    assert (
        len(found.record()["shadowing_fit"]) == 2 and found.replayed.performance.aoi > solution.aoi
    )
