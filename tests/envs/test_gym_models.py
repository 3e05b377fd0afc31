"""Gymnasium under subchannels, traffic, shadowing and penalties."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support import SMALL, keys

from aoitorch.envs.gym import ENV_ID

ARRIVALS = "traffic=bernoulli traffic.rate=0.3"
SHADOWING = "shadowing=lognormal shadowing.states=3"


@pytest.mark.parametrize(
    "case",
    [
        f"scheme=hybrid {ARRIVALS} system.peak_power_db=6",
        f"scheme=oma {SHADOWING} penalty=power",
        f"system.sources=4 scheme.subchannels=2 scheme.max_superposed=2 {ARRIVALS} {SHADOWING}",
        "scheme=tdma system.sources=3 scheme.subchannels=2 channel=erasure "
        "system.power_db=unlimited penalty=deadline penalty.limit=[2,3,4]",
    ],
)
def test_random_actions_follow_the_model(case):
    scenario = keys(f"{SMALL} {case}")
    check_env(gymnasium.make(ENV_ID, scenario=scenario).unwrapped, skip_render_check=True)
    envs = gymnasium.make_vec(ENV_ID, 64, scenario=scenario, multipliers=0.5)
    radio, (seen, _) = envs.unwrapped.radio, envs.reset(seed=0)
    envs.action_space.seed(0)
    for _ in range(40):
        held, age = np.split(seen[:, : 2 * radio.sources], 2, axis=1)
        seen, reward, _, _, info = envs.step(envs.action_space.sample())
        assert envs.observation_space.contains(seen)
        assert not info["power"][held == 0].any()
        assert not info["decoded"][info["power"] == 0].any()
        following = np.where(info["decoded"], held, np.minimum(age + 1, 12))
        assert (seen[:, radio.sources : 2 * radio.sources] == following).all()
        cost = age**2 if "=power" in case else age > [2, 3, 4] if "deadline" in case else age + 0.5
        assert reward == pytest.approx(-cost.sum(1) - 0.5 * info["power"].sum(1), rel=1e-5)
        assert "tdma" not in case or (info["power"] > 0).sum(1).max() <= 2
        assert "peak" not in case or info["power"].max() <= 10**0.6 * 1.00001
