"""A random version of the greedy rule, which favours actions by exp(surplus/temperature).

The price of power is part of the surplus, so exploring this way does not wildly overspend.
"""

import math

import torch
from torch import Tensor

from aoitorch.model.tensors import uniform
from aoitorch.policies.seating import Decision, Offer, Seating, ranked

_LEAST_LOGIT = -20.0  # relative to the best; arithmetic is very slow where it underflows


class Boltzmann:
    """Draws a ranking (Plackett-Luce), then a mode, then a level for each seat."""

    def __init__(self, seating: Seating, offer: Offer, price: Tensor, temperature: float) -> None:
        self.seating, self.price = seating, price / temperature
        self.offer = Offer(offer.keys, offer.codes / temperature)
        self.solo = seating.solo_surplus(self.offer, self.price)
        self.bids = _soft_maximum(self.solo)

    def sample(self, generator: torch.Generator, epsilon: float = 0.0) -> Decision:
        """With probability `epsilon`, the ranking and the mode are uniform instead."""
        seating, rows = self.seating, len(self.bids)
        heeded = uniform((rows, 1), generator) >= epsilon
        ranking = ranked(self.bids * heeded + _gumbel(self.bids, generator))
        who, logits = seating.seated_surplus(self.offer, self.price, ranking, self.solo)
        odds, top = _odds(logits)
        limits = odds.cumsum(-1)
        total = limits[..., -1:]
        modes = seating.by_mode((top + (total / odds.shape[-1]).log())[..., 0])
        mode = (modes * heeded + _gumbel(modes, generator)).max(-1).indices
        level = torch.searchsorted(limits, uniform(total.shape, generator) * total)[..., 0]
        return seating.decision(ranking, who, mode, level)

    def log_probability(self, decision: Decision) -> Tensor:
        """Per row [R], relative to a uniform ranking, mode and levels.

        Ranks below the last transmitter are left out: they hardly bear on the action, and would
        only add noise to a gradient.
        """
        seating, (ranking, mode, entry) = self.seating, decision
        size = ranking.shape[1]
        if size == 1:
            seats = self.bids
        else:
            seats = _soft_maximum(
                seating.seated_surplus(self.offer, self.price, ranking, self.solo)[1]
            )
        charge = seating.charge(self.price, seating.transmission(decision).power)
        found = self.offer.saving(entry) - charge - _soft_maximum(seating.by_mode(seats))
        if size == 1:
            return found
        bids = self.bids.gather(1, ranking)
        rank = torch.arange(size, device=mode.device)
        picks = bids - bids.flip(1).logcumsumexp(1).flip(1) + (size - rank).log()
        counted = rank < seating.size[mode, None].clamp(min=1)
        return found + (picks * counted).sum(1)


def _odds(logits: Tensor) -> tuple[Tensor, Tensor]:
    top = logits.detach().amax(-1, keepdim=True)
    return (logits - top).clamp(min=_LEAST_LOGIT).exp(), top


def _soft_maximum(logits: Tensor) -> Tensor:
    """log mean exp. A sum over levels would favour modes for merely having more seats."""
    odds, top = _odds(logits)
    return top[..., 0] + odds.sum(-1).log() - math.log(logits.shape[-1])


def _gumbel(like: Tensor, generator: torch.Generator) -> Tensor:
    return -(-uniform(like.shape, generator).clamp_(min=1e-20).log()).log()
