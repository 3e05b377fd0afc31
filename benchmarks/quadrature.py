"""The largest error of a decoding probability, against the same sums with far more nodes."""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from common import print_header, print_row

from aoitorch.api import Scenario
from aoitorch.model import sic_odds
from aoitorch.model.tensors import CPU, seeded

FINE = {2: 20_000, 3: 1200}


def worst_error(channels: list[object]) -> float:
    system = {"sources": len(channels), "levels": 8, "rate": 1.0}
    keys = {"system": system, "channel": {"name": "mixed", "each": channels}}
    uplink = Scenario.parse(keys).build()
    choices = uplink.radio.choices()
    everyone = (choices.level < uplink.radio.idle).all(1).nonzero()[:, 0]
    picked = everyone[torch.randperm(len(everyone), generator=seeded(0, CPU))]
    actions = uplink.radio.transmit(*choices.take(picked[: 98 if len(channels) == 2 else 12]))
    usual = uplink.outcome_probabilities(actions)
    with mock.patch.object(sic_odds, "_node_budget", lambda senders: FINE.get(len(senders), 2)):
        return float((usual - uplink.outcome_probabilities(actions)).abs().max())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        decibels = 10 * np.log10(np.random.default_rng(0).exponential(size=20_000))
        np.save(Path(folder, "fine.npy"), decibels)
        np.save(Path(folder, "coarse.npy"), decibels.round())
        fine, coarse = (
            {"name": "trace", "path": f"{folder}/{name}.npy", "unit": "db"}
            for name in ("fine", "coarse")
        )
        cases = {
            "Rician, 6 dB": ["rician"],
            "Nakagami, m = 0.5": [{"name": "nakagami", "m": 0.5}],
            "Nakagami, m = 50, with Rayleigh": [{"name": "nakagami", "m": 50}, "rayleigh"],
            "trace in whole dB": [coarse],
            "trace of 20,000 distinct values": [fine],
            "trace in whole dB, with Rayleigh": [coarse, "rayleigh"],
        }
        print_header("channels", "two superposed", "three superposed")
        for name, channels in cases.items():
            print_row([name, *(f"{worst_error((channels * 3)[:n]):.0e}" for n in (2, 3))])
