"""A whole problem: the radio and the true channel, and the settings that describe them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Self

import torch
from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator
from torch import Tensor

from aoitorch.errors import InputError
from aoitorch.model.action import Transmission
from aoitorch.model.channels import Channel, Fading
from aoitorch.model.channels.mixed import AnyChannel
from aoitorch.model.radio import Radio
from aoitorch.model.schemes import Scheme, SeparableScheme
from aoitorch.model.system import System, from_db
from aoitorch.model.tensors import exact
from aoitorch.settings import Settings, per_source

MOST_MEAN_SNR_DB = 100


@dataclass(frozen=True, eq=False)
class Uplink:
    """Float64, on the CPU. Build one with `Scenario.build`."""

    radio: Radio
    fadings: tuple[Fading, ...]
    mean_gains: Tensor  # [N] linear
    assumed: tuple[Fading, ...] = ()  # what the levels were built for, if not `fadings`

    def outcome_probabilities(self, action: Transmission) -> Tensor:
        """For each action [A], the probability [A, 2^N] of each outcome of `outcome_bits`."""
        mean_snr = action.power * self.mean_gains
        radio = self.radio
        return radio.scheme.outcome_probabilities(radio.rate, action, mean_snr, self.fadings)

    def only(self, source: int) -> "Uplink":
        """One source of a separable scheme, as a problem of its own."""
        pick = slice(source, source + 1)
        return Uplink(self.radio.only(source), self.fadings[pick], self.mean_gains[pick])

    def with_shares(self, shares: Sequence[float]) -> "Uplink":
        scheme = self.radio.scheme
        assert isinstance(scheme, SeparableScheme)
        return replace(self, radio=replace(self.radio, scheme=scheme.with_shares(shares)))

    def with_gain_change(self, decibels: Tensor) -> "Uplink":
        """The same radio and levels, after the true mean gains [N] have moved."""
        return replace(self, mean_gains=self.mean_gains * from_db(decibels))


class Scenario(Settings):
    """The config groups that define a problem."""

    system: Annotated[System, BeforeValidator(System.parse)] = System()
    scheme: Annotated[SerializeAsAny[Scheme], BeforeValidator(Scheme.parse)] = Field(
        default_factory=lambda: Scheme.parse("noma")
    )
    channel: AnyChannel = Field(default_factory=lambda: Channel.parse("rayleigh"))
    assumed: AnyChannel | None = None  # the channel that the levels are built for, if another

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        sources = self.system.sources
        self.scheme.check(sources)
        mean_snr_db = 10 * (self._nominal_power() * self.channel.mean_gains(sources)).log10()
        if mean_snr_db.abs().max() > MOST_MEAN_SNR_DB + 1e-9:
            raise InputError(
                "system.power_db + channel.mean_gain_db is the mean SNR (noise power is 1): "
                f"keep it from -{MOST_MEAN_SNR_DB} to {MOST_MEAN_SNR_DB} dB"
            )
        return self

    def _nominal_power(self) -> Tensor:
        return from_db(per_source(self.system.power_db, self.system.sources, "system.power_db"))

    def build(self) -> Uplink:
        system, sources = self.system, self.system.sources
        given = system.given_powers
        table = self._inverse_thresholds() if given is None else given.expand(sources, -1)
        radio = Radio(
            scheme=self.scheme,
            rate=system.rate,
            ages=system.ages,
            weights=exact(per_source(system.weights, sources, "system.weights")),
            nominal_power=self._nominal_power(),
            level_table=torch.nn.functional.pad(table, (0, 1)),
            absolute_levels=given is not None,
        )
        assumed = self.assumed.fadings(sources) if self.assumed else ()
        return Uplink(
            radio, self.channel.fadings(sources), self.channel.mean_gains(sources), assumed
        )

    def _inverse_thresholds(self) -> Tensor:
        channel, sources = self.assumed or self.channel, self.system.sources
        fadings = channel.fadings(sources)
        found = {fading: fading.thresholds(self.system.levels) for fading in set(fadings)}
        width = max(map(len, found.values()))
        padded = {one: torch.cat([z, z[-1].expand(width - len(z))]) for one, z in found.items()}
        thresholds = torch.stack([padded[fading] for fading in fadings])
        return 1 / (thresholds * channel.mean_gains(sources)[:, None])
