"""Many copies of the uplink, stepped together."""

import torch
from torch import Tensor

from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeState
from aoitorch.model.channels import Fading
from aoitorch.model.uplink import Uplink


class UplinkEnv:
    """Draws gains and decodes them; it never uses the solver's probabilities.

    The environment holds parameters only. State and randomness are arguments. Gains and powers are
    float32, and noise power is 1.
    """

    def __init__(self, uplink: Uplink, device: torch.device) -> None:
        self.radio = uplink.radio.to(device)
        self.device = device
        self.mean_gains = uplink.mean_gains.float().to(device)
        members: dict[Fading, list[int]] = {}
        for source, fading in enumerate(uplink.fadings):
            members.setdefault(fading, []).append(source)
        self._members = members

    def reset(self, copies: int) -> AgeState:
        """The start state [copies, N]: round 1, age 1."""
        ones = torch.ones(copies, self.radio.sources, dtype=torch.int32, device=self.device)
        return AgeState(ones, ones.clone())

    def draw_gains(self, copies: int, generator: torch.Generator) -> Tensor:
        """Power gains [copies, N], independent across copies and sources."""
        if len(self._members) == 1:
            (fading,) = self._members
            return fading.sample((copies, self.radio.sources), generator).mul_(self.mean_gains)
        gains = self.mean_gains.repeat(copies, 1)
        for fading, sources in self._members.items():
            gains[:, sources] *= fading.sample((copies, len(sources)), generator)
        return gains

    def step(
        self, state: AgeState, action: Transmission, generator: torch.Generator
    ) -> tuple[AgeState, Tensor]:
        """One slot: the next state, and who was decoded [copies, N]."""
        return self.step_on(state, action, self.draw_gains(len(state.age), generator))

    def step_on(
        self, state: AgeState, action: Transmission, gains: Tensor
    ) -> tuple[AgeState, Tensor]:
        """One slot on given gains [copies, N]."""
        radio = self.radio
        decoded = radio.scheme.decode(radio.rate, action, action.power * gains)
        return radio.ages.advance(state, decoded), decoded
