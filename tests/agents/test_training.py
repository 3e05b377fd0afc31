"""The default learner, and what `train` does around any agent."""

import pytest
import torch
from learning import finish, start
from support import SMALL, keys, result_of, shorten_runs, uplink

from aoitorch.agents.loop import Trainer
from aoitorch.agents.multipliers import log_price_step
from aoitorch.agents.tabular.q_table import greedy_choices, relative_q_update
from aoitorch.api import (
    EvaluateConfig,
    InputError,
    SolveConfig,
    TrainConfig,
    UplinkEnv,
    evaluate,
    open_run,
    resume,
    solve,
    train,
)
from aoitorch.evaluation.simulation import assess, simulate
from aoitorch.model.tensors import CPU, seeded, uniform
from aoitorch.runs.store import FORMAT
from aoitorch.solvers.certified.solver import Certified


def config(overrides):
    return TrainConfig.parse(keys(f"{SMALL} {overrides}"))


def learned(overrides):
    """The frozen policies' figures, without the baselines that `train` adds."""
    settings = config(overrides)
    link = settings.build()
    trainer = Trainer(link, settings.agent, settings.train, settings.seed, CPU)
    while not trainer.done:
        trainer.step()
    return [assess(policy, link) for policy in trainer.agent.freeze()], link


def test_values_move_towards_their_targets_relative_to_the_start_state():
    moved = relative_q_update(torch.tensor([0.0, 10.0]), torch.tensor([3.0, 5.0]), 0.25)
    assert moved.tolist() == [0, 8]


def test_searching_a_sample_of_states_finds_nearly_every_best_action():
    generator = seeded(0, CPU)
    following, events = -uniform((5000, 4), generator), uniform((300, 4), generator)
    events, charge = events / events.sum(1, keepdim=True), uniform((300,), generator) / 4
    q_values, weight = charge + following @ events.T, uniform((5000,), generator)
    found = q_values.gather(1, greedy_choices(following, events, charge, weight)[:, None])[:, 0]
    loss = found - q_values.amin(1)
    assert loss[weight.topk(256).indices].max() < 1e-6
    assert loss.mean() < 1e-4


def test_the_price_follows_the_overspend_but_not_a_burst():
    moved = log_price_step(torch.zeros(4), torch.tensor([0.5, 1, 2, 500]), 0.1)
    assert moved.tolist() == pytest.approx([-0.05, 0, 0.1, 0.2])


@pytest.mark.parametrize("scheme", ["oma", "noma", "tdma", "hybrid"])
def test_q_comes_close_to_the_optimum_within_the_budgets(scheme):
    unequal = "system.power_db=[1,6] system.weights=[2,1]"
    (found,), link = learned(f"scheme={scheme} {unequal} train.slots=2000000")
    assert found.overspend(link.radio) < 0.01
    assert found.aoi < 1.02 * Certified().solve(link).aoi


def test_q_learns_an_index_policy_when_the_joint_table_does_not_fit():
    case = "scheme=tdma system.sources=3 agent.max_entries=9000 train.slots=40000"
    link, (policy,) = config(case).build(), finish(start(case)).agent.freeze()
    found = simulate(policy, UplinkEnv(link, CPU), seeded(0, CPU), 60_000, 600)
    assert found.overlap_share == 0
    assert found.overspend(link.radio) < 0.01
    assert found.aoi < 1.05 * Certified().solve(link).aoi


def test_q_superposes_three_sources():
    case = "system.sources=3 system.rate=0.4 system.power_db=10 system.max_age=16"
    (found,), link = learned(f"{case} train.slots=2000000")
    assert found.overspend(link.radio) < 0.01
    assert found.aoi < 1.03 * 7.3445  # the certified optimum


def test_one_seed_gives_one_result():
    aoi = [learned(f"train.slots=300 seed={seed}")[0][0].aoi for seed in (0, 0, 1)]
    assert aoi[0] == aoi[1] != aoi[2]


def test_replicas_differ_and_are_summarised():
    replicas = train(config("scheme=oma train.slots=500 train.replicas=3")).record()["replicas"]
    assert len(set(replicas["aoi"])) == 3
    low, high = replicas["aoi_interval"]
    assert low < replicas["aoi_mean"] == pytest.approx(sum(replicas["aoi"]) / 3)
    assert replicas["aoi_mean"] < high


def test_normalised_powers_are_what_the_policy_sends():
    settings = config("scheme=oma agent.normalised_powers=true train.slots=500")
    sent = train(settings).policy.actions.power.flatten()
    assert torch.isin(sent, settings.build().radio.normalised().level_table).all()


def test_q_recovers_from_a_drop_that_breaks_the_old_optimum():
    change = "train.gain_change_db=-6 train.change_start=0.3 system.max_age=40 system.levels=32"
    record = train(config(f"scheme=oma train.slots=2000000 {change}")).record()
    assert record["gap"] < 0.03
    assert record["overspend"] < 0.01
    assert record["stale_optimum_overspend"] > 0.1  # it retries more often than it can afford
    assert any("stale optimum" in warning for warning in record["warnings"])


def test_training_goes_on_without_an_optimum(monkeypatch):
    shorten_runs(monkeypatch.setattr)
    case = "system.sources=9 system.rate=0.2 train.slots=200 solver=certified"
    record = train(config(case)).record()
    assert record["optimum"] is None
    assert record["gap"] is None
    assert record["method"] == "simulated"
    assert any("no optimum" in warning for warning in record["warnings"])


@pytest.mark.action_maps
def test_a_run_folder_holds_what_was_reported_and_can_be_extended(tmp_path):
    settings = config("scheme=oma scheme.shares=optimal system.weights=[1,3] train.slots=400")
    train(settings, tmp_path)
    first = result_of(tmp_path)
    assert first["gap"] == pytest.approx(first["aoi"] / first["optimum"] - 1)
    assert assess(*open_run(tmp_path)).aoi == pytest.approx(first["aoi"], rel=1e-12)
    assert first["shares"][0] < 0.45
    for name in ("policy.pt", "checkpoint.pt"):
        assert torch.load(tmp_path / name, weights_only=True)["format"] == FORMAT

    assert resume(tmp_path, slots=600).slots == result_of(tmp_path)["slots"] == 600
    with pytest.raises(InputError, match=r"train\.slots=100 .* at least the 600"):
        resume(tmp_path, slots=100)
    with pytest.raises(InputError, match="holds a run with seed=0, not 1"):
        train(settings.replace(seed=1), tmp_path)
    with pytest.raises(InputError, match="already holds a run"):
        solve(SolveConfig(), tmp_path)


def test_evaluate_follows_the_policy_to_another_channel(tmp_path):
    solution = solve(SolveConfig.parse(keys(SMALL)), tmp_path)

    def on(channel):
        return evaluate(EvaluateConfig(run=tmp_path, channel=channel, slots=100_000, horizon=400))

    own, weaker = on("saved"), on({"name": "rayleigh", "mean_gain_db": -3})
    assert own.exact.aoi == pytest.approx(solution.aoi)
    assert weaker.exact.aoi == pytest.approx(on({"mean_gain_db": -3}).exact.aoi)
    assert weaker.exact.aoi > 1.1 * own.exact.aoi
    for found in (own, weaker):
        assert abs(found.simulated.aoi - found.exact.aoi) < 2 * found.simulated.aoi_margin


def test_an_agent_is_given_nothing_of_the_true_channel():
    radios = [
        uplink(f"assumed=rayleigh {true}").radio
        for true in ("", "channel=rician channel.mean_gain_db=9")
    ]
    assert repr(vars(radios[0])) == repr(vars(radios[1]))
    assert torch.equal(radios[0].level_table, radios[1].level_table)
