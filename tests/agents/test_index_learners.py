"""`q` and `model` past the sizes where joint states can be listed."""

import pytest
import torch
from learning import configured, finish, start
from support import uplink

from aoitorch.agents.counting.place_counts import PlaceCounts
from aoitorch.agents.counting.queues import QueueList
from aoitorch.envs.batched import UplinkEnv
from aoitorch.evaluation.simulation import simulate
from aoitorch.model.tensors import CPU, seeded, uniform

# The relaxed bound is 64.3147, from a linear programme in the sources' occupancy measures.
PAIRS = (
    "system.sources=32 scheme.subchannels=16 scheme.max_superposed=2 system.levels=12 "
    "system.max_rounds=1 system.max_age=30 system.rate=0.09375 system.power_db=0"
)


def simulated(trainer, case, horizon):
    truth = configured(case).build()
    policy, env = trainer.agent.freeze()[0], UplinkEnv(truth, CPU)
    found = simulate(policy, env, seeded(0, CPU), 1, horizon, 8)
    return found, found.overspend(truth.radio)


@pytest.mark.parametrize("agent", ["q train.slots=1500", "model train.slots=500"])
def test_pairs_on_subchannels_come_near_the_bound(agent):
    found, overspend = simulated(finish(start(f"agent={agent} {PAIRS}")), PAIRS, 600)
    assert found.aoi < 1.06 * 64.3147
    assert overspend < 0.01


@pytest.mark.parametrize("scheme", ["tdma system.sources=8", "oma system.sources=130"])
def test_a_short_run_keeps_the_budgets(scheme):
    case = f"scheme={scheme} system.rate=0.02 system.power_db=-22 system.max_age=40"
    found, overspend = simulated(finish(start(f"{case} train.slots=60")), case, 1600)
    assert found.power.min() > 0
    assert overspend < 0.01


def test_places_are_read_back_from_actions_and_their_chances_are_learned():
    truth = uplink("system.sources=7 scheme.subchannels=2 system.levels=3 system.rate=0.2")
    listed, env, generator = (
        QueueList.of(truth.radio, 32, 12),
        UplinkEnv(truth, CPU),
        seeded(0, CPU),
    )
    state, queue = env.reset(20_000), listed.solo + 4 + 3  # a triple
    own = listed.to(CPU)
    odds = (torch.arange(len(listed.column)) >= queue).float()
    action = own.at_random(state, odds, generator)
    senders = own.senders(state, action)
    places = (listed.place_queue == queue).nonzero()[:, 0]
    assert senders.place.bincount()[places].tolist() == [20_000] * 3
    assert torch.equal(own.power.flatten()[senders.cell], action.power.flatten()[senders.entry])

    counts = PlaceCounts(listed, CPU)
    counts.add(senders, env.step(state, action, generator)[1])
    counts.fold(0.0)
    chance, factor = counts.chances(torch.full((len(listed.place_queue),), 0.5).double(), 1.0)
    first = action.take(slice(1))
    sent = first.order[0, :3]
    level = torch.full((1, 7), 2).scatter(1, sent[None], listed.column[None, queue, :3] % 2)
    assert torch.allclose(
        truth.radio.transmit(level, first.order, first.split).power.float(), first.power
    )
    outcomes = truth.outcome_probabilities(first.to(CPU, torch.float64))[0]
    expected = outcomes @ truth.radio.ages.decoded_in(7, CPU).double()
    learned = chance[sent, 0, listed.place_column[places]] * factor[places]
    assert learned.tolist() == pytest.approx(expected[sent].tolist(), abs=0.02)


def test_listed_powers_are_each_sources_own():
    radio = uplink("system.sources=3 system.power_db=[0,5,9] system.levels=6").radio.normalised()
    for sent, listed in zip(QueueList.of(radio, 32, 12).power, radio.level_table, strict=True):
        assert sent.unique().tolist() == listed[:-1].unique().tolist()


def test_unlike_sources_keep_their_own_chances():
    radio = uplink("scheme=tdma channel=erasure system.sources=4").radio
    listed, success = QueueList.of(radio, 32, 12), torch.tensor([0.2, 0.4, 0.6, 0.9])
    state, generator = UplinkEnv(uplink("system.sources=4"), CPU).reset(20_000), seeded(0, CPU)
    action, counts = (
        listed.to(CPU).at_random(state, torch.ones(1), generator),
        PlaceCounts(listed, CPU),
    )
    counts.add(listed.to(CPU).senders(state, action), uniform((20_000, 4), generator) < success)
    counts.fold(0.0)
    chance = counts.chances(torch.zeros(1).double(), 1.0).chance.flatten()
    assert chance.tolist() == pytest.approx(success.tolist(), abs=0.02)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("scheme=hybrid", "never split"),
        ("scheme.order=[1,2,3,4,5,6,7,8]", "never superposed"),
        ("system.rate=3", "at most 3"),
        ("scheme.max_superposed=2", None),
        ("scheme=tdma", None),
    ],
)
def test_a_learner_says_which_kinds_of_action_it_leaves_out(case, words):
    found = start(f"system.sources=8 {case} train.slots=1").agent.warnings()
    assert words in found[0] if words else not found
