"""The policy inside a checkpoint of format 1, which holds its weights but not its tables."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from aoitorch.agents.neural import listing
from aoitorch.agents.neural.scales import MOST_AGE, centred
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU
from aoitorch.policies.network_format_1 import Format1Policy


def policy_of(
    radio: Radio, weights: dict[str, Tensor], level_count: int, most_together: int
) -> Format1Policy:
    """At log prices of 0, as `multipliers` counts them. The format fixes every number here."""
    levels, sources = listing.spread_levels(radio, level_count), radio.sources
    kinds, powers = [(0, False), (1, False)], [radio.solo_powers()[:, None, levels]]
    for length in listing.queue_lengths(min(listing.longest_queue(radio), most_together)):
        for split in (False, True) if radio.scheme.may_split else (False,):
            factor = listing.place_needs(radio, length, split)[0]
            power = radio.level_table[:, None, levels] * factor[:, None]
            if factor.all() and (power[..., -1].amax(1) / radio.budgets).min() <= 30 * sources:
                kinds.append((length, split))
                powers.append(power)
    lengths, splits = (torch.tensor(part, device=CPU) for part in zip(*kinds, strict=True))
    queue = torch.repeat_interleave(lengths)
    place = torch.cat([torch.arange(length, device=CPU) for length, _ in kinds])
    shape = (sources, 1) if radio.separable else (1, sources)
    power = torch.cat(powers, 1).clamp(max=torch.finfo(torch.float32).max).float()
    places = {
        **{"power": power.unflatten(0, shape), "size": lengths, "split": splits},
        **{"seat_mode": queue, "seat_place": place},
        "precedence": listing.fixed_order(radio).argsort(),
    }

    saving = radio.solo_powers()[:, radio.idle // 2] / radio.budgets
    waiting = (shape[1] - 1) * max(min(1.0, radio.rate), 1 / int(lengths.max()))
    interval = 2 + saving.clamp(min=waiting).clamp(max=min(radio.ages.max_age, MOST_AGE))
    size = (radio.weights * interval**2 / 4).view(shape)
    unit, senders = size.mean(1, keepdim=True), lengths[queue].double()
    identity = torch.linspace(-0.5, 0.5, sources, dtype=torch.float64, device=CPU)
    traits = torch.stack([centred(radio.weights.log()), centred(saving.log()), identity], -1)
    by_place: list[Tensor] = [
        *(senders**0, 1 - 1 / senders, senders.log() / 2, (2 * place + 1) / senders - 1),
        *((senders - place).log() / 2, splits[queue].double()),
    ]
    strength = centred(radio.level_table[:, levels].log().mean(0))
    columns = [one[:, None] for one in by_place] + [1 - 2 * levels.double() / radio.idle]
    inputs = {
        **{"pace": interval.view(shape), "stake": size / unit, "seat_share": 1 / senders},
        "traits": traits.unflatten(0, shape),
        "seats": torch.stack(torch.broadcast_tensors(*columns, 2 * strength), -1),
    }
    oldest = min(math.ceil(5 * float(interval.max())) + radio.ages.max_rounds, MOST_AGE)
    log_scale = (radio.weights / radio.budgets / unit.expand(shape).flatten().float()).log().float()
    inputs = {name: part.float() for name, part in inputs.items()}
    return Format1Policy(radio.ages.capped(oldest).grid, weights, inputs, places, log_scale)


def repriced(policy: Format1Policy, log_price: Tensor) -> Format1Policy:
    return replace(policy, log_price=policy.log_price + log_price)
