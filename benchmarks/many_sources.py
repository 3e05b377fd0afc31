"""Agents beside schedulers where the exact solver ends: python benchmarks/many_sources.py

The scheme is noma at 0 dB, and the sources together carry 3 bit/s/Hz, so R = 3/N.
"""

import argparse
import itertools

from agents import learn
from common import keys, print_header, print_row, timed

from aoitorch.api import TrainConfig, UplinkEnv
from aoitorch.evaluation.performance import Performance
from aoitorch.evaluation.simulation import assess, simulate
from aoitorch.model.tensors import CPU, seeded
from aoitorch.model.uplink import Uplink
from aoitorch.policies.schedulers import AgeGreedy, DropGreedy, RoundRobin, tapered_powers
from aoitorch.solvers.baselines.fixed_power import fixed_power

SCHEDULERS = {"round-robin": RoundRobin, "age-greedy": AgeGreedy, "drop-greedy": DropGreedy}
SERVED = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32)
SPANS = (1, 10, 30, 100, 300, 1000, 10_000)  # the first decoded source's power over the last's


def config_of(sources: int, *overrides: str) -> TrainConfig:
    case = [f"system.sources={sources}", f"system.rate={3 / sources}"]
    return TrainConfig.parse(keys("train", [*case, *overrides]))


def tuned(kind: type, uplink: Uplink) -> tuple[Performance, str]:
    """The best group size and taper of powers, on the true channel and the whole budget."""
    env, total = UplinkEnv(uplink, CPU), float(uplink.radio.budgets.sum())

    def run(choice: tuple[int, int], slots: int, horizon: int, seed: int) -> Performance:
        served, span = choice
        policy = kind(tapered_powers(total, served, span ** (1 / max(1, served - 1))))
        return simulate(policy, env, seeded(seed, CPU), slots, horizon)

    grid = itertools.product((one for one in SERVED if one <= uplink.radio.sources), SPANS)
    finalists = sorted(grid, key=lambda choice: run(choice, 1, 120, 0).aoi)[:5]
    best = min(finalists, key=lambda choice: run(choice, 40_000, 400, 1).aoi)
    return run(best, 1_000_000, 4000, 2), f"span {best[1]}"


def show(name: str, found: Performance, uplink: Uplink, note: str = "") -> None:
    radio = uplink.radio
    aoi = f"{found.aoi:.2f}" + (f" ± {found.aoi_margin:.2f}" if found.aoi_margin else "")
    sending = f"{float(found.send_share.sum()):.1f}"
    print_row([radio.sources, name, aoi, f"{found.overspend(radio):+.1%}", sending, note])


def baselines(sources: int) -> None:
    uplink = config_of(sources).build()
    found = fixed_power(uplink)
    show("fixed power", found, uplink, f"up to {float(found.cap_share.max()):.0%} at the age cap")
    for name, kind in SCHEDULERS.items():
        found, note = tuned(kind, uplink)
        show(name, found, uplink, note)
    oma = config_of(sources, "scheme=oma")
    optimum = oma.solver.solve(oma.build())
    show("oma optimum", optimum.performance, optimum.uplink, "exact")


def agent(name: str, sources: int, seed: int, overrides: list[str]) -> None:
    config = config_of(sources, f"agent={name}", *overrides)
    trainer, seconds = timed(lambda: learn(config, seed))
    found = assess(trainer.agent.freeze()[0], config.build())
    show(f"`{name}`", found, config.build(), f"{trainer.slots:.1e} slots, {seconds:.0f} CPU s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, nargs="+", default=[8, 32])
    parser.add_argument("--rows", nargs="+", default=["baselines", "dqn", "ppo"])
    parser.add_argument("--seed", type=int, default=0)
    options, overrides = parser.parse_known_args()
    print_header("N", "policy", "AoI", "worst overspend", "sending in a slot", "notes")
    for sources, row in itertools.product(options.sources, options.rows):
        if row == "baselines":
            baselines(sources)
        else:
            agent(row, sources, options.seed, overrides)
