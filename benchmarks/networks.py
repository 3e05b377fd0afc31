"""dqn and ppo against the optimum, and against the schedulers for many sources.

python benchmarks/networks.py few dqn ppo [--cases 0,3] [key=value ...]
python benchmarks/networks.py many dqn ppo index round_robin max_age
"""

import argparse
import statistics
from functools import partial

from common import keys, print_header, print_row, timed
from problems import problem

from aoitorch.agents.loop import Trainer
from aoitorch.api import TrainConfig
from aoitorch.envs.batched import UplinkEnv
from aoitorch.evaluation.performance import Performance
from aoitorch.evaluation.simulation import assess, simulate
from aoitorch.model.tensors import CPU, seeded
from aoitorch.model.uplink import Uplink
from aoitorch.policies.base import Policy
from aoitorch.solvers.baselines.scheduler import Scheduler
from aoitorch.solvers.certified.solver import Certified
from aoitorch.solvers.index.solver import Index

FEW = 15
RARELY_LATE = 0.05  # a deadline's gap is taken relative to at least this share of late slots
SOURCE_SLOTS, HORIZON = 2_000_000, 1000  # of the simulation of many sources
PAIRS = "scheme=noma scheme.max_superposed=2 system.levels=12"
MANY = [
    "scheme=tdma system.sources=10 system.levels=32 system.rate=1 system.power_db=-3",
    f"{PAIRS} system.sources=10 system.max_age=50 system.rate=0.5",
    f"{PAIRS} system.sources=32 scheme.subchannels=16 system.max_rounds=1 system.max_age=30 "
    "system.rate=0.09375",
    "scheme=tdma system.sources=40 scheme.subchannels=5 system.levels=8 system.max_age=36 "
    "system.rate=0.1 system.power_db=-8 traffic=bernoulli traffic.rate=0.3 shadowing=markov "
    "shadowing.gains_db=[-10,3] shadowing.transitions=[[0.9,0.1],[0.05,0.95]]",
    "scheme=tdma system.sources=50 system.levels=16 system.max_rounds=1 system.max_age=300 "
    "system.rate=1 system.power_db=-10",
    "scheme=noma system.sources=60 scheme.subchannels=4 scheme.max_superposed=3 system.levels=6 "
    "system.max_rounds=1 system.max_age=60 system.rate=0.05 system.power_db=-5",
    f"{PAIRS} system.sources=100 scheme.subchannels=10 system.max_age=40 system.rate=0.05 "
    "system.power_db=-10",
]


def learn(agent: str, overrides: list[str]) -> Policy:
    config = TrainConfig.parse(keys("train", [f"agent={agent}", *overrides]))
    trainer = Trainer(config.build(), config.agent, config.train, config.seed, CPU)
    while not trainer.done:
        trainer.step()
    return trainer.agent.freeze()[0]


def few(agents: list[str], cases: list[int], overrides: list[str]) -> None:
    print_header("problem", "optimum", "agent", "gap", "overspend", "method", "CPU s")
    gaps: dict[str, list[float]] = {agent: [] for agent in agents}
    for seed in cases:
        uplink = TrainConfig.parse(keys("train", problem(seed))).build()
        radio, optimum = uplink.radio, Certified(tolerance=1e-3).solve(uplink).cost
        least = RARELY_LATE * float(radio.weights.sum()) * (radio.ages.penalty.name == "deadline")
        for agent in agents:
            policy, seconds = timed(partial(learn, agent, problem(seed) + overrides))
            found = assess(policy, uplink)
            gaps[agent].append((found.cost - optimum) / max(optimum, least))
            figures = f"{gaps[agent][-1]:+.2%}", f"{found.overspend(radio):+.2%}"
            method = "exact" if found.cost_margin is None else "simulated"
            print_row([seed, f"{optimum:.4f}", agent, *figures, method, f"{seconds:.0f}"])
    for agent, own in gaps.items():
        print(f"{agent}: median gap {statistics.median(own):.2%}, worst {max(own):.2%}")


def measure(name: str, uplink: Uplink, overrides: list[str]) -> Performance:
    if name == "index":
        return Index().solve(uplink).performance
    if name not in ("dqn", "ppo"):
        return Scheduler.named(name).schedule(uplink)[1]
    policy, slots = learn(name, overrides), SOURCE_SLOTS // uplink.radio.sources
    return simulate(policy, UplinkEnv(uplink, CPU), seeded(0, CPU), slots, HORIZON)


def many(names: list[str], cases: list[int], overrides: list[str]) -> None:
    print_header("case", "N", "policy", "cost", "overspend", "CPU s")
    for case in cases:
        uplink = TrainConfig.parse(keys("train", MANY[case].split())).build()
        for name in names:
            found, seconds = timed(partial(measure, name, uplink, MANY[case].split() + overrides))
            cost = f"{found.cost:.2f} ± {found.cost_margin or 0:.2f}"
            overspend = f"{found.overspend(uplink.radio):+.1%}"
            print_row([case, uplink.radio.sources, name, cost, overspend, f"{seconds:.0f}"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["few", "many"])
    parser.add_argument("words", nargs="+", help="policies, and any key=value for the agents")
    parser.add_argument("--cases", help="numbers from 0, such as 0,4; all by default")
    options = parser.parse_intermixed_args()
    study, count = (few, FEW) if options.study == "few" else (many, len(MANY))
    chosen = list(map(int, options.cases.split(",")) if options.cases else range(count))
    given = [word for word in options.words if "=" in word]
    study([word for word in options.words if word not in given], chosen, given)
