"""Slots a second: the batched environment, a plain Python loop, and the random numbers alone."""

import random
from collections.abc import Callable

import torch
from common import print_header, print_row, timed

from aoitorch.api import Scenario, UplinkEnv
from aoitorch.model.tensors import CPU, seeded

COPIES, ROUNDS = 32_768, 20


def plain_loop(slots: int, power: list[float], order: list[int], gamma: float) -> int:
    """Two-source noma, as one would write it first."""
    rounds, ages = [1, 1], [1, 1]
    for _ in range(slots):
        received = [one * random.expovariate(1.0) for one in power]
        interference, decoding = sum(received), True
        for source in order:
            interference -= received[source]
            decoding = decoding and received[source] >= gamma * (1 + interference)
            if decoding:
                rounds[source], ages[source] = 1, rounds[source]
            else:
                rounds[source], ages[source] = rounds[source] % 4 + 1, min(ages[source] + 1, 100)
    return slots


def best_rates(works: dict[str, Callable[[], int]]) -> dict[str, float]:
    """The works take turns, so that a slow spell of the machine favours none."""
    best = dict.fromkeys(works, 0.0)
    for name, work in ROUNDS * [*works.items()]:
        slots, seconds = timed(work)
        best[name] = max(best[name], slots / seconds)
    return best


def batched(scheme: str, draws_only: bool = False) -> Callable[[], int]:
    env, generator = UplinkEnv(Scenario.parse({"scheme": scheme}).build(), CPU), seeded(0, CPU)
    level = torch.randint(128, (COPIES, 2), generator=generator)
    action = env.radio.transmit(level, torch.rand(COPIES, 2, generator=generator).argsort())

    def work() -> int:
        state = env.reset(COPIES)
        for _ in range(100):
            if draws_only:
                env.draw_gains(COPIES, generator)
            else:
                state, _ = env.step(state, action, generator)
        return 100 * COPIES

    return work


if __name__ == "__main__":
    torch.set_num_threads(1)
    rates = best_rates(
        {
            "plain Python loop, noma": lambda: plain_loop(100_000, [9.0, 3.0], [0, 1], 2**1.7 - 1),
            "drawing the gains alone": batched("noma", draws_only=True),
            **{f"environment, {one}": batched(one) for one in ("noma", "oma", "hybrid")},
        }
    )
    loop, draws, *_ = rates.values()
    print_header("two sources", "million slots a second", "× the loop", "× the draws")
    for name, found in rates.items():
        print_row([name, f"{found / 1e6:.2f}", f"{found / loop:.0f}", f"{found / draws:.2f}"])
