"""A random version of the greedy rule, which favours actions by exp(surplus/temperature).

The price of power is part of the surplus, so exploring this way does not wildly overspend.
"""

import math

import torch
from torch import Tensor

from aoitorch.model.tensors import uniform
from aoitorch.policies.queue_list import Decision, Offer, QueueList

_LEAST_LOGIT = -30.0  # relative to the best; arithmetic is very slow where it underflows
_LEAST_BID = -1e4  # barred sources tie here, where float32 still resolves the ranking's noise


class Boltzmann:
    """Draws a ranking (Plackett-Luce), then an option for each subchannel."""

    def __init__(self, queues: QueueList, offer: Offer, temperature: float) -> None:
        self.queues, self.offer = queues, offer._replace(terms=offer.terms / temperature)
        self.solo = queues.solo_surplus(self.offer)
        self.bids = self.solo.amax(-1).clamp(min=_LEAST_BID)

    def sample(self, generator: torch.Generator, epsilon: float = 0.0) -> tuple[Decision, Tensor]:
        """A decision and its `log_probability`. With chance `epsilon` the ranking is uniform."""
        heeded = uniform((len(self.bids), 1), generator) >= epsilon
        noise = -(-uniform(self.bids.shape, generator).clamp_(min=1e-20).log()).log()
        ranking = self.queues.ranked(self.bids * heeded + noise)
        logits = self._logits(ranking)
        limits = (logits.exp() * (logits > _LEAST_LOGIT)).cumsum(-1)
        total = limits[..., -1:]
        draw = (1 - uniform(total.shape, generator)) * total
        decision = Decision(ranking, torch.searchsorted(limits, draw)[..., 0])
        return decision, self._log_probability(decision, logits, total[..., 0])

    def log_probability(self, decision: Decision) -> Tensor:
        """[B, 1], or [B, N] if sources do not interact; relative to a uniform ranking and prior."""
        logits = self._logits(decision.ranking)
        return self._log_probability(decision, logits, logits.exp().sum(-1))

    def _logits(self, ranking: Tensor) -> Tensor:
        """[B, L, O]. Without the prior, a kind of queue would be favoured for its mere number."""
        logits = self.queues.surplus(self.offer, ranking, self.solo) + self.queues.layout.log_prior
        return (logits - logits.detach().amax(-1, keepdim=True)).clamp(min=_LEAST_LOGIT)

    def _log_probability(self, decision: Decision, logits: Tensor, total: Tensor) -> Tensor:
        (ranking, option), queues = decision, self.queues
        found = logits.gather(2, option[..., None])[..., 0] - total.log()
        found = found - queues.layout.log_prior[option] + math.log(1 + len(queues.kinds))
        if not queues.subchannels:
            return found
        bids, size = self.bids.gather(1, ranking), ranking.shape[1]
        rank = torch.arange(size, device=option.device)
        picks = bids - bids.flip(1).logcumsumexp(1).flip(1) + (size - rank).log()
        # Ranks below the number of senders hardly bear on the action, and would only add noise.
        senders = (queues.layout.option_entry[option] < queues.idle).sum(2).clamp(min=1).sum(1)
        return (found.sum(1) + (picks * (rank < senders[:, None])).sum(1))[:, None]
