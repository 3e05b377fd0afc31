"""One small network that every source shares."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from aoitorch.model.ages import AgeState
from aoitorch.model.process import Process
from aoitorch.model.tensors import uniform
from aoitorch.policies.seating import Offer

_KEY_WIDTH = 8
_CODE_HIDDEN = 32
_AGE_FEATURES = 3


class Inputs(NamedTuple):
    """The network's constant inputs, all float32 and of order 1."""

    pace: Tensor  # [G, n] a guess at the slots between a source's deliveries
    stake: Tensor  # [G, n] the scale of a source's outputs, within its group
    traits: Tensor  # [G, n, T] what tells the sources apart
    seats: Tensor  # [S, L, F] what tells the seats and levels apart
    seat_share: Tensor  # [S] one over the number of seats in the mode

    def to(self, device: torch.device) -> "Inputs":
        return Inputs(*(part.to(device) for part in self))


class Heads(nn.Module):
    """Maps each source's state, and the mean of its group's hidden features, to a cost-to-go and a
    key. A second small network gives each seat and level a code. No weight's shape depends on N.
    """

    def __init__(self, ages: Process, inputs: Inputs, hidden: int) -> None:
        """The weights start at zero, on the inputs' device: call `randomise` or load some."""
        super().__init__()
        self.ages, self.inputs, self.hidden = ages, inputs, hidden

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(inputs.pace.new_zeros(shape))

        own = ages.max_rounds + _AGE_FEATURES + inputs.traits.shape[-1]
        self.own, self.mix, self.pool = zeros(hidden, own), *(zeros(hidden, hidden) for _ in "mp")
        self.out = zeros(1 + _KEY_WIDTH, hidden)
        self.mix_bias, self.out_bias = zeros(hidden), zeros(1 + _KEY_WIDTH)
        self.seat_in = zeros(_CODE_HIDDEN, inputs.seats.shape[-1])
        self.seat_out = zeros(_KEY_WIDTH, _CODE_HIDDEN)
        self._rounds = torch.eye(ages.max_rounds, dtype=torch.float32, device=inputs.pace.device)

    @torch.no_grad()
    def randomise(self, generator: torch.Generator) -> None:
        gains = (
            *((self.own, 2.0), (self.mix, 2.0), (self.pool, 1.0), (self.out, 0.3)),
            *((self.seat_in, 3.0), (self.seat_out, 0.1)),
        )
        for weight, gain in gains:
            bound = gain / math.sqrt(weight.shape[1])
            weight.copy_((2 * uniform(weight.shape, generator) - 1) * bound)

    def copy_to(self, device: torch.device) -> "Heads":
        """An independent copy that takes no gradients."""
        copy = Heads(self.ages, self.inputs.to(device), self.hidden)
        copy.load_state_dict(self.state_dict())
        return copy.requires_grad_(False)

    def forward(self, state: AgeState) -> tuple[Tensor, Offer]:
        """Each group's cost-to-go [R] and its offer, for states [copies, N]; R = copies × G."""
        pace, stake, traits, seats, seat_share = self.inputs
        shape = (-1, *pace.shape)
        age = state.age.clamp(max=self.ages.max_age).view(shape).float()
        rounds = self._rounds.index_select(0, state.round.flatten() - 1).view(*age.shape, -1)
        relative = age / pace
        ages = torch.stack([relative - 1, relative.log(), 2 / age - 1], -1)
        features = torch.cat([rounds, ages, traits.expand(len(age), -1, -1, -1)], -1)
        own = linear(features.flatten(0, 1), self.own).relu_()
        mixed = linear(own, self.mix, self.mix_bias)
        if own.shape[1] > 1:
            mixed = mixed + linear(own.mean(1, keepdim=True), self.pool)
        out = linear(mixed.relu(), self.out, self.out_bias)
        codes = linear(silu(linear(seats, self.seat_in)), self.seat_out)
        # The layers learn corrections to a first guess: a slot makes one delivery, worth the age
        # that it cuts. Sharing the codes among a mode's seats keeps large modes from swinging most.
        out = out.view(*age.shape, -1)
        out[..., 1] += (age + 1 - state.round.view(shape)) / pace
        codes[..., 0] += 1
        out = (out * stake[..., None]).flatten(0, 1)
        return out[..., 0].sum(1), Offer(out[..., 1:], codes * seat_share[:, None, None])
