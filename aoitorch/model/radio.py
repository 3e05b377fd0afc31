"""What the transmitters know: everything but the channel."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from aoitorch.model.action import Choice, Transmission
from aoitorch.model.ages import AgeRule
from aoitorch.model.schemes import Scheme, SeparableScheme
from aoitorch.model.tensors import CPU, lookup


@dataclass(frozen=True, eq=False)
class Radio:
    """The sources, their budgets and their power levels. This is all that an agent is given."""

    scheme: Scheme
    rate: float
    ages: AgeRule
    weights: Tensor  # [N]
    nominal_power: Tensor  # [N] `system.power_db`, linear
    # [N, K], strongest first, idle (0) last. A source with fewer levels repeats its weakest.
    level_table: Tensor
    # Whether the table holds powers. If not, it holds 1/zᵢ, the power per unit of required SNR.
    absolute_levels: bool

    @property
    def sources(self) -> int:
        return len(self.weights)

    @property
    def levels(self) -> int:
        return self.level_table.shape[1]

    @property
    def idle(self) -> int:
        return self.levels - 1

    @property
    def separable(self) -> bool:
        return isinstance(self.scheme, SeparableScheme)

    @cached_property
    def budgets(self) -> Tensor:
        """The limits [N] on mean power, linear."""
        return self.scheme.budgets(self.nominal_power)

    def to(self, device: torch.device, dtype: torch.dtype = torch.float32) -> "Radio":
        return replace(
            self,
            weights=self.weights.to(dtype).to(device),
            nominal_power=self.nominal_power.to(dtype).to(device),
            level_table=self.level_table.to(dtype).to(device),
        )

    def transmit(
        self, level: Tensor, order: Tensor | None = None, split: Tensor | None = None
    ) -> Transmission:
        """The physical action for the fields of a Choice; the scheme overrules what it forbids."""
        plain = Transmission.of(level)
        split = split if split is not None and self.scheme.may_split else plain.split
        asked = Choice(level, plain.order if order is None else order, split)
        active, choice = self.scheme.admit(level < self.idle, asked)
        entries = lookup(self.level_table, level + plain.order * self.levels) * active
        action = Transmission(entries, choice.order, choice.split)
        if self.absolute_levels:
            return action
        power = entries * self.scheme.required_snr(self.rate, action)
        return action._replace(power=power.clamp_(max=torch.finfo(power.dtype).max))

    def choices(self, levels: Tensor | None = None) -> Choice:
        """Every distinct action, on the CPU; optionally only with these transmitting levels."""
        levels = torch.arange(self.idle, device=CPU) if levels is None else levels
        return self.scheme.choices(self.sources, levels, self.idle)

    def solo_powers(self) -> Tensor:
        """The power [N, K] of each level when no other source transmits."""
        if self.absolute_levels:
            return self.level_table
        silent = Transmission.of(torch.zeros_like(self.weights)[None])
        return self.level_table * self.scheme.required_snr(self.rate, silent).reshape(-1, 1)

    def normalised(self) -> "Radio":
        """The paper's normalised powers: each source's K levels, scaled to average its budget."""
        table = self.level_table / self.level_table.mean(1, keepdim=True) * self.budgets[:, None]
        return replace(self, level_table=table, absolute_levels=True)

    def only(self, source: int) -> "Radio":
        """One source by itself, keeping its share under a separable scheme."""
        scheme, pick = self.scheme, slice(source, source + 1)
        if isinstance(scheme, SeparableScheme):
            scheme = scheme.with_shares(scheme.shares_of(self.sources)[pick])
        return replace(
            self,
            scheme=scheme,
            weights=self.weights[pick],
            nominal_power=self.nominal_power[pick],
            level_table=self.level_table[pick],
        )
