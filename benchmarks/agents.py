"""Each agent's gap to the optimum: python benchmarks/agents.py q --seeds 5 [key=value ...]"""

import argparse
import statistics

from common import keys, print_header, print_row, timed

from aoitorch.agents.loop import Trainer
from aoitorch.api import TrainConfig
from aoitorch.evaluation.simulation import assess
from aoitorch.model.tensors import CPU

GRID = [
    f"scheme={scheme} system.rate=1.5 system.power_db={power}"
    for scheme in ("oma", "noma")
    for power in (-2, 0, 5, 10)
]
OFF_GRID = [
    "scheme=oma system.rate=1.2 system.power_db=[-1,7] system.weights=[3,1]",
    "scheme=noma system.rate=1.2 system.power_db=[-1,7] system.weights=[3,1]",
    "scheme=hybrid system.rate=1 system.power_db=[8,2] system.weights=[1,2]",
]


def learn(config: TrainConfig, seed: int) -> Trainer:
    trainer = Trainer(config.build(), config.agent, config.train, seed, CPU)
    while not trainer.done:
        trainer.step()
    return trainer


def measure(case: str, overrides: list[str], seeds: int) -> None:
    config = TrainConfig.parse(keys("train", [*case.split(), *overrides]))
    uplink, runs = config.build(), seeds
    if config.agent.trains_replicas:
        config, runs = config.replace(train=config.train.replace(replicas=seeds)), 1
    trainers, seconds = timed(lambda: [learn(config, seed) for seed in range(runs)])
    optimum = config.solver.solve(uplink).aoi
    found = [assess(policy, uplink) for one in trainers for policy in one.agent.freeze()]
    gaps = [one.aoi / optimum - 1 for one in found]
    overspend = max(one.overspend(uplink.radio) for one in found)
    figures = [f"{value:+.2%}" for value in (statistics.median(gaps), max(gaps), overspend)]
    cost = [f"{trainers[0].slots:.1e}", f"{seconds / seeds:.0f}"]
    print_row(
        [case.replace("system.", "").replace("scheme=", ""), f"{optimum:.4f}", *figures, *cost]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agent")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cases", help="row numbers from 0, such as 0,4; all by default")
    options, overrides = parser.parse_known_args()
    cases = GRID + OFF_GRID
    gaps = "median gap", "worst gap", "worst overspend"
    print_header("case", "optimum", *gaps, "slots", "CPU s a seed")
    for number in map(int, options.cases.split(",")) if options.cases else range(len(cases)):
        measure(cases[number], [f"agent={options.agent}", *overrides], options.seeds)
