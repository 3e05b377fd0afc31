"""Rough sizes of a problem, judged from the radio alone, so that one set of defaults suits all."""

from typing import NamedTuple

import torch
from torch import Tensor

from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU
from aoitorch.policies.queue_list import QueueList
from aoitorch.policies.worth_network import Inputs

MOST_AGE = 2000  # that the network tells apart
_SHORTEST_INTERVAL = 2  # slots: even a source with the channel to itself fails at times


class Scales(NamedTuple):
    inputs: Inputs
    unit: Tensor  # [N] the weighted cost that one unit of the network's outputs stands for
    saving: Tensor  # [N] the slots that a source saves up for one try at its middle level
    first_log_price: Tensor  # [N]


def scales_of(radio: Radio, queues: QueueList) -> Scales:
    """For a float64 CPU radio. Nothing here depends on the channel or on the arrival rates."""
    oldest, coupled = min(radio.ages.max_age, MOST_AGE), queues.subchannels > 0
    middle = radio.solo_powers()[:, radio.idle // 2]
    saving = (middle / radio.budgets).clamp(1e-9, oldest)
    # A slot carries about one bit/s/Hz, and at most as many sources as its queues hold.
    places = radio.subchannels * max(kind.length for kind in queues.kinds)
    carried = min(max(radio.subchannels, 1 / radio.rate), places)
    waiting = (radio.sources - 1) / carried if coupled else 0.0
    age = torch.arange(2 * oldest + 5, dtype=torch.float64, device=CPU).clamp(min=1)
    cost = radio.ages.penalty.of(age[:, None]).T  # [N or 1, ages]
    free = (cost[:, 1:] == cost[:, :1]).sum(1)  # the slots before the cost first rises
    interval = torch.maximum(_SHORTEST_INTERVAL + saving.clamp(min=waiting), free)
    interval = interval.clamp(max=oldest + 2)

    summed, span = (cost.cumsum(1) - cost).expand(radio.sources, -1), interval.round().long()
    start = torch.arange(oldest + 3, device=CPU)
    outlook = summed.gather(1, start + span[:, None]) - summed[:, : oldest + 3]
    usual = outlook.gather(1, (span[:, None] + 1).clamp(max=oldest + 2))[:, 0] - outlook[:, 1]
    size = radio.weights * usual / 2  # half the worth of a delivery after one interval
    per_slot = size / interval
    unit = _geometric_mean(per_slot).expand_as(size) if coupled else per_slot

    identity = torch.linspace(-0.5, 0.5, radio.sources, dtype=torch.float64, device=CPU)
    inputs = Inputs(
        interval,
        size / unit,
        # What others do to a source is bounded by what is at issue for them.
        (_geometric_mean(size) / size).clamp(max=1) * coupled,
        torch.stack([centred(radio.weights.log()), centred(saving.log()), identity], -1),
        (outlook - outlook[:, 1:2]) * (2 / usual[:, None]),
    )
    # A source that sends every `saving` slots breaks even at about this price.
    price = (0.2 + saving) * usual / interval**2
    parts = unit, saving, price.log()
    return Scales(Inputs(*(part.float() for part in inputs)), *(part.float() for part in parts))


def _geometric_mean(values: Tensor) -> Tensor:
    return values.log().mean().exp()


def centred(values: Tensor) -> Tensor:
    """Shifted to mean 0, and shrunk if need be to lie within ±1."""
    values = values - values.mean()
    return values / values.abs().max().clamp(min=1)
