"""Train Stable-Baselines3's PPO at the optimal multipliers, and score it against the optimum.

Needs the sb3 extra. Usage: python examples/sb3_ppo.py [slots]
"""

import sys

import gymnasium
from gymnasium.wrappers import TransformReward
from stable_baselines3 import PPO

from aoitorch.api import ENV_ID, SolveConfig, score, solve

scenario = {"scheme": "oma", "system": {"rate": 1.0, "power_db": 5, "levels": 8, "max_age": 20}}

# PPO knows nothing of budgets, so the reward prices power. The solver supplies the prices here;
# a full Lagrangian agent would learn them.
prices = solve(SolveConfig.parse(scenario)).multipliers.tolist()
env = gymnasium.make(ENV_ID, scenario=scenario, multipliers=prices)
env = TransformReward(env, lambda reward: reward / 50)

model = PPO("MlpPolicy", env, gamma=0.9, seed=0, device="cpu")
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 50_000)

result = score(lambda observations: model.predict(observations, deterministic=True)[0], scenario)
print(f"AoI {result.performance.aoi:.3f}, gap {result.gap:+.1%}")
print("power", result.performance.power.tolist())
for warning in result.warnings:
    print("warning:", warning)
