"""The temporal-difference loss of the network, with counterfactual ACKs.

An agent knows what an ACK does to a state. So each slot that it saw also tells it what would have
followed had one source's ACK been the opposite. The difference between the two is that source's
worth, free of the channel's noise and of the other sources' luck, in every state that it visits.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from aoitorch.model.ages import AgeState
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import uniform
from aoitorch.policies.queue_list import QueueList
from aoitorch.policies.worth_network import Values, WorthNetwork


class Slots(NamedTuple):
    """Slots [B, N] that an agent saw."""

    state: AgeState
    decoded: Tensor
    following: AgeState

    @staticmethod
    def memory(radio: Radio, slots: int) -> Tensor:
        """Room for that many packed slots, along the second axis."""
        parts = 7 if radio.ages.shadows > 1 else 5
        return radio.weights.new_zeros(parts, slots, radio.sources, dtype=torch.int32)

    def packed(self) -> Tensor:
        return torch.stack([*self.state, self.decoded.to(self.state.age.dtype), *self.following])

    @classmethod
    def unpacked(cls, rows: Tensor) -> "Slots":
        middle = len(rows) // 2
        return cls(AgeState(*rows[:middle]), rows[middle] > 0, AgeState(*rows[middle + 1 :]))


class Critic:
    """Values are totals [B, G]: over all sources, or of each if they do not interact."""

    def __init__(
        self, radio: Radio, queues: QueueList, network: WorthNetwork, unit: Tensor
    ) -> None:
        self.process, self.weights, self.max_age = radio.ages, radio.weights / unit, network.max_age
        self.coupled, self.scale = queues.subchannels > 0, network.inputs.scale
        self.one_channel, self.superposed = queues.subchannels == 1, len(queues.kinds) > 1
        self.total_scale = self.total(self.scale[None].square()).sqrt()

    def total(self, by_source: Tensor) -> Tensor:
        return by_source.sum(-1, keepdim=True) if self.coupled else by_source

    def cost(self, state: AgeState) -> Tensor:
        """Each source's weighted cost [B, N], in the network's units."""
        seen = state._replace(age=state.age.clamp(max=self.max_age))
        return self.process.cost(seen) * self.weights

    def shared(self, decoded: Tensor) -> Tensor:
        """Who was decoded along with another source. Across subchannels, worths simply add up."""
        return decoded & (decoded.sum(-1, keepdim=True) > 1) & self.one_channel

    def deliveries(self, decoded: Tensor) -> Tensor:
        """[..., N, 2], whose mean is `QueueList.chance`."""
        return torch.stack([decoded, self.shared(decoded)], -1).float()

    def value(self, state: AgeState, values: Values, queues: QueueList, price: Tensor) -> Tensor:
        """The slot's cost plus the cost-to-go, under the greedy action."""
        surplus = queues.greedy_surplus(queues.offer(state, values.worth, price))[1].amax(-1)
        silent = self.cost(state) + values.rest + values.worth[..., 0]
        return self.total(silent) - self.total(surplus)

    def loss(
        self,
        values: Values,
        slots: Slots,
        target: WorthNetwork,
        queues: QueueList,
        price: Tensor,
        generator: torch.Generator,
    ) -> Tensor:
        """`values` are the learning network's, in the states of `slots`."""
        outcomes, flipped = self._outcomes(slots, generator)
        with torch.no_grad():
            ahead = self.following(slots, outcomes)
            aim = self.value(ahead, target(ahead), queues, price).unflatten(0, (2, -1))
            # A delivery never hurts. A network that thinks so stops sending, no longer visits the
            # states after a delivery, and diverges on its own guesses about them.
            aim[1].clamp_(max=aim[0])
        saved = (self.deliveries(outcomes) * values.worth).sum(-1)
        errors = self.total(values.rest + values.worth[..., 0] - saved) - aim
        # The mean error stands for the unknown average cost.
        level = (errors.mean(0) - errors.mean((0, 1))) / self.total_scale
        worth = (errors[0] - errors[1]) / self.total(flipped * self.scale)
        return huber_loss(level, 0 * level.detach()) + huber_loss(worth, 0 * worth.detach())

    def _outcomes(self, slots: Slots, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Two outcomes [2, B, N] of each slot that differ in one ACK, and whose [B, N] that is."""
        decoded, able = slots.decoded, slots.state.round > 0
        flipped = torch.ones_like(decoded)
        if self.coupled:
            draw = uniform(decoded.shape, generator) + able
            source = torch.arange(decoded.shape[1], device=decoded.device)
            flipped = source == draw.max(1, keepdim=True).indices
        if self.one_channel:  # a source must also learn the worth of having the slot to itself
            decoded = decoded & (uniform((len(decoded), 1), generator) < 0.5) & self.superposed
        return torch.stack([decoded & ~flipped, decoded | (flipped & able)]), flipped

    def following(self, slots: Slots, outcomes: Tensor) -> AgeState:
        """The states [2B, N] after these outcomes, with the arrivals and shadowing really seen."""
        state, seen = (AgeState(*(part.repeat(2, 1) for part in one)) for one in slots[::2])
        held, age, *_ = self.process.served(state, outcomes.flatten(0, 1))
        if self.process.may_be_empty and self.process.traffic.arrival_rate is not None:
            held = held.masked_fill(seen.round == 1, 1)
        return AgeState(held, age, seen.shadow)
