"""The field's usual schedulers, and the presets, against closed forms."""

import math

import pytest
import torch
import yaml
from support import ROOT, keys, result_of, run_here, shorten_runs, uplink

from aoitorch.api import InputError, compare, evaluate, solve, train
from aoitorch.evaluation import calibration
from aoitorch.solvers.baselines.scheduler import Scheduler

TEXTBOOK = "scheme=tdma channel=erasure system.power_db=unlimited system.max_rounds=1"
SUCCESS, WEIGHTS = [0.25, 0.5, 0.75, 1], [4, 4, 1, 1]
FOUR = f"{TEXTBOOK} system.sources=4 channel.success=[0.25,0.5,0.75,1] system.weights=[4,4,1,1]"
UNLIKE = (
    "system.sources=4 system.levels=6 system.rate=0.3 system.max_rounds=2 scheme.subchannels=2 "
    "system.power_db=[-4,-2,0,0] system.weights=[1,3,1,2] system.max_age=60"
)


@pytest.fixture(autouse=True)
def _short_runs(monkeypatch):
    for name, value in {"_MOST_COPIES": 64, "_SHORTEST_RUN": 600, "_CYCLES_MEASURED": 80}.items():
        monkeypatch.setattr(calibration, name, value)


def schedule(name, overrides):
    return Scheduler.named(name).schedule(uplink(overrides))


def preset(name):
    return yaml.safe_load((ROOT / f"conf/presets/{name}.yaml").read_text())


def test_round_robin_has_the_age_of_one_try_in_every_cycle():
    found = schedule("round_robin", f"{FOUR} system.max_age=auto").performance
    expected = sum(w * (4 * (2 - p) / (2 * p) + 1) for w, p in zip(WEIGHTS, SUCCESS, strict=True))
    assert found.cost == pytest.approx(expected, abs=2 * found.cost_margin)
    assert found.send_share.tolist() == pytest.approx([0.25] * 4, abs=1e-3)


def test_maximum_age_first_serves_each_source_until_it_delivers():
    found = schedule("max_age", f"{FOUR} system.max_age=auto").performance
    mean, variance = sum(1 / p for p in SUCCESS), sum((1 - p) / p**2 for p in SUCCESS)
    expected = sum(WEIGHTS) * ((variance + mean**2) / (2 * mean) + 1)
    assert found.cost == pytest.approx(expected, abs=2 * found.cost_margin)


def test_the_best_randomised_policy_sends_in_proportion_to_the_root_of_weight_over_success():
    found = schedule("randomised", f"{FOUR} system.max_age=auto").performance
    roots = [math.sqrt(w / p) for w, p in zip(WEIGHTS, SUCCESS, strict=True)]
    assert found.cost == pytest.approx(sum(roots) ** 2 + sum(WEIGHTS) / 2, rel=3e-4)
    assert found.send_share.tolist() == pytest.approx([x / sum(roots) for x in roots], rel=0.02)


@pytest.mark.parametrize(
    ("name", "index"),
    [
        ("whittle", lambda w, p, age: w * age * (p * (age - 1) + 2) / 2),
        ("max_weight", lambda w, p, age: w * p * age * (age + 2)),
    ],
)
def test_a_scheduler_serves_the_largest_index(name, index):
    policy = schedule(name, f"{FOUR} system.max_age=30").policy.to(torch.device("cpu"))
    age = torch.randint(1, 20, (200, 4), generator=torch.Generator().manual_seed(0))
    state = type(policy.ages.states(1, age.device))(torch.ones_like(age), age)
    values = index(torch.tensor(WEIGHTS), torch.tensor(SUCCESS), age)
    served = policy.act(state, None).power > 0
    assert torch.equal((values * served).sum(1), values.amax(1))


@pytest.mark.parametrize("name", ["round_robin", "max_age", "max_weight", "randomised"])
def test_unlike_sources_keep_their_budgets_and_the_saved_policy_repeats_it(name, tmp_path):
    scheme = "scheme=tdma" if name.startswith("max") else "scheme.max_superposed=2"
    model = f"{scheme} traffic=bernoulli traffic.rate=0.7 traffic.buffer=false"
    found = solve(keys(f"{UNLIKE} {model} solver={name}"), tmp_path)
    result = result_of(tmp_path)
    assert (result["solver"], found.usable) == (name, True)
    assert found.performance.overspend(found.uplink.radio) <= 0.01
    noise = 2 * (found.performance.cost_margin or 0) / found.cost  # max-weight ties with it here
    assert result["index_gap"] > -noise and result["lower_bound"] < result["cost"]
    assert any("never superposes" in one for one in found.warnings) == (name == "randomised")
    again = evaluate({"run": tmp_path, "slots": 48_000, "horizon": 500}).simulated
    assert again.cost == pytest.approx(found.cost, rel=0.03)


@pytest.mark.parametrize(
    ("case", "named"),
    [
        ("solver=whittle scheme=tdma", "channel=erasure"),
        ("solver=max_age scheme=oma", "scheme=oma"),
    ],
)
def test_a_scheduler_is_refused_where_it_is_not_defined(case, named):
    with pytest.raises(InputError, match=named):
        solve(keys(case))


def test_train_shows_the_index_policy_its_bound_and_the_schedulers(tmp_path, monkeypatch):
    shorten_runs(monkeypatch.setattr)
    case = "scheme=tdma system.sources=5 system.levels=4 system.rate=1 train.slots=500"
    train(keys(f"{case} baselines=[max_age,randomised]"), tmp_path)
    result = result_of(tmp_path)
    assert (result["optimum"], result["gap"], result["solver"]) == (None, None, "index")
    assert result["lower_bound"] < result["index_cost"] < result["max_age_cost"]
    assert result["max_age_cost"] < result["randomised_cost"]
    assert result["index_gap"] == pytest.approx(result["cost"] / result["index_cost"] - 1)


def test_compare_gives_many_sources_their_best_subchannels_and_says_what_is_proven(capsys):
    config = keys("system.sources=8 system.levels=4 system.rate=0.3 system.max_rounds=1")
    config |= {"schemes": ["oma", "tdma"], "baselines": ["round_robin", "whittle"]}
    (ranking,) = compare(config, verbose=True).rankings
    tdma, (robin, whittle) = ranking["tdma"], ranking.baselines
    assert (ranking.winners, ranking.proven, ranking.undecided) == (("tdma",), True, ())
    assert 1 < tdma.subchannels == robin.subchannels < 8
    assert tdma.lower_bound < tdma.cost + tdma.cost_margin < robin.cost
    assert whittle.status == "refused"
    printed = capsys.readouterr().out
    assert "the lead is proven" in printed
    assert " best │" in printed and "leads │" not in printed  # as every scheme was ranked


def test_compare_ranks_by_the_cost_and_passes_over_schemes_that_refuse_the_channel():
    case = "channel=erasure system.rate=1 system.max_age=12 penalty=deadline penalty.limit=3"
    (ranking,) = compare(keys(case) | {"baselines": []}).rankings
    assert [one.status for one in ranking.schemes] == ["ok", "refused", "ok", "refused"]
    assert not ranking.undecided
    assert ranking.ranked[0].value == ranking.ranked[0].cost < 2
    assert "share of slots late" in ranking.verdict


@pytest.mark.parametrize(
    ("name", "cost"),
    [("arq", 3.2 + 0.5), ("gilbert_elliott", 1 + 10 / 3 + 0.5), ("deadline", 0.5**4)],
)
def test_a_preset_meets_its_closed_form(name, cost, tmp_path):
    done = run_here("solve", f"config={name}", "hydra.run.dir=run", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert result_of(tmp_path / "run")["cost"] == pytest.approx(cost, rel=1e-4)


def test_the_four_source_preset_orders_its_policies_and_bounds():
    (ranking,) = compare(preset("kadota")).rankings
    roots = sum(math.sqrt(w / p) for w, p in zip(WEIGHTS, SUCCESS, strict=True))
    ours, (whittle, weight, age, randomised) = ranking["tdma"], ranking.baselines
    assert (
        roots**2 / 2 + sum(WEIGHTS) < ours.lower_bound < min(ours.cost, whittle.cost, weight.cost)
    )
    assert max(ours.cost, whittle.cost, weight.cost) < age.cost < randomised.cost
