"""Rough sizes of a problem, judged from the radio alone, so that one set of defaults suits all."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from aoitorch.model.process import Process
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU
from aoitorch.policies.heads import Inputs
from aoitorch.policies.seating import Seating

_MOST_AGE = 2000
_PACES_TOLD_APART = 5


class Scales(NamedTuple):
    ages: Process  # as far as the network tells them apart
    inputs: Inputs
    unit: Tensor  # [N] the weighted AoI that one unit of a source's group's outputs stands for
    first_log_price: Tensor  # [N]


def scales_of(radio: Radio, seating: Seating, levels: Tensor) -> Scales:
    """For a float64 CPU radio, and its seating over these levels [L]."""
    groups, size = seating.power.shape[:2]
    saving = radio.solo_powers()[:, radio.idle // 2] / radio.budgets  # slots for one middling try
    # A slot carries about one bit/s/Hz, and at most as many sources as the largest mode.
    queueing = (size - 1) * max(min(1.0, radio.rate), 1 / int(seating.size.max()))
    pace = 2 + saving.clamp(min=queueing).clamp(max=min(radio.ages.max_age, _MOST_AGE))
    oldest = math.ceil(_PACES_TOLD_APART * float(pace.max())) + radio.ages.max_rounds
    stake = (radio.weights * pace**2 / 4).view(groups, size)  # about what a delivery saves
    unit = stake.mean(1, keepdim=True)

    identity = torch.linspace(-0.5, 0.5, radio.sources, dtype=torch.float64, device=CPU)
    traits = torch.stack([_centred(radio.weights.log()), _centred(saving.log()), identity], -1)
    inputs = Inputs(
        pace.view(groups, size).float(),
        (stake / unit).float(),
        traits.view(groups, size, -1).float(),
        _seat_features(radio, seating, levels).float(),
        1 / seating.size[seating.seat_mode].float(),
    )
    return Scales(
        radio.ages.capped(min(oldest, _MOST_AGE)),
        inputs,
        unit.expand(groups, size).flatten().float(),
        (0.2 + 0.8 * saving.clamp(max=_MOST_AGE)).log().float(),
    )


def _centred(values: Tensor) -> Tensor:
    """Shifted to mean 0, and shrunk if need be to lie within ±1."""
    values = values - values.mean()
    return values / values.abs().max().clamp(min=1)


def _seat_features(radio: Radio, seating: Seating, levels: Tensor) -> Tensor:
    size, place = seating.size[seating.seat_mode].double(), seating.seat_place.double()
    by_seat = [
        torch.ones_like(size),
        1 - 1 / size,
        size.log() / 2,
        (2 * place + 1) / size - 1,
        (size - place).log() / 2,
        seating.split[seating.seat_mode].double(),
    ]
    strength = radio.level_table[:, levels].log().mean(0)
    by_level = [1 - 2 * levels.double() / radio.idle, 2 * _centred(strength)]
    columns = [one[:, None] for one in by_seat] + [one[None] for one in by_level]
    return torch.stack(torch.broadcast_tensors(*columns), -1)
