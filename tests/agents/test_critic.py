import pytest
import torch
from learning import finish, trainer
from support import uplink

from aoitorch.agents.neural.critic import Slots
from aoitorch.evaluation.simulation import assess
from aoitorch.model.ages import AgeState
from aoitorch.model.tensors import CPU, seeded
from aoitorch.solvers.certified.solver import Certified


def aged(*ages):
    age = torch.tensor(ages)
    return AgeState(torch.ones_like(age), age)


@torch.no_grad()
def value(agent, state):
    return agent.critic.value(state, agent.network(state), agent.queues, agent.price)


@pytest.mark.parametrize("scheme", ["oma", "noma"])
def test_a_target_credits_a_delivery_with_at_least_the_next_slots_saving(scheme):
    agent = trainer(f"agent=dqn scheme={scheme} system.weights=[3,1]", 10).agent
    agent.network.out_bias.data[0] = -9  # older states now seem far better
    missed, delivered = aged([20, 7], [5, 30]), aged([1, 7], [5, 1])
    assert value(agent, missed).sum() < value(agent, delivered).sum()
    ahead = AgeState(*map(torch.cat, zip(missed, delivered, strict=True)))
    aim = agent.critic.targets(ahead, agent.network, agent.queues, agent.price)
    saving = torch.tensor([[19, 0], [0, 29]]) * agent.critic.weights
    torch.testing.assert_close(aim[1], value(agent, delivered))
    torch.testing.assert_close(aim[0] - aim[1], agent.critic.total(saving), atol=1e-3, rtol=0)


@pytest.mark.parametrize("scheme", ["oma", "tdma", "noma"])
@pytest.mark.parametrize("seed", range(3))
def test_values_stay_bounded_when_nothing_is_ever_decoded(scheme, seed):
    agent, generator = trainer(f"agent=ppo scheme={scheme}", 10, seed).agent, seeded(seed, CPU)
    agent.network.out_bias.data[0] = -3
    for _ in range(200):
        age = torch.randint(1, 40, (64, 2), generator=generator)
        state = AgeState(torch.ones_like(age), age)
        slots = Slots(state, age < 0, agent.radio.ages.served(state, age < 0))
        parts = slots, agent.network, agent.queues, agent.price, generator
        agent.descend(agent.critic.loss(agent.network(state), *parts), 0.0)
    fresh, old = value(agent, aged([2, 2], [30, 30])).sum(1)
    assert abs(old - fresh) < 500
    assert (agent.network(aged([30, 30])).worth[..., 0] > 0).all()


@pytest.mark.parametrize("seed", [2, 9])  # these diverge if the target after a delivery is lowered
def test_ppo_recovers_from_its_first_optimistic_rollouts(seed):
    run = trainer("agent=ppo scheme=noma system.rate=1.5", 1_000_000, seed)
    while run.step_count < 120:
        run.step()
    assert run.state.age.float().mean() < 7  # the optimum's is about 4
    assert run.agent.curves["loss/value"] < 1


def test_a_heavy_source_far_from_its_deadline_leaves_the_slot_to_light_ones():
    case = (
        "scheme=tdma system.sources=3 system.weights=[20,1,1.5] system.power_db=20 "
        "system.max_rounds=1 system.max_age=20 channel=erasure channel.success=[0.8,0.7,0.6] "
        "penalty=deadline penalty.limit=7"
    )
    policy, truth = finish(trainer(f"agent=dqn {case}", 100_000)).agent.freeze()[0], uplink(case)
    excess = assess(policy, truth).cost - Certified().solve(truth).cost
    assert excess / truth.radio.weights.sum() < 0.001  # as a share of late slots
