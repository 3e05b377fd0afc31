"""A frozen neural policy."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeState
from aoitorch.model.process import Process
from aoitorch.model.tensors import CPU, uniform
from aoitorch.policies.base import Policy
from aoitorch.policies.heads import Heads, Inputs
from aoitorch.policies.seating import Seating
from aoitorch.policies.table import TablePolicy

PRICE_GRID = 0.1  # in log price
_MOST_JOINT_STATES = 200_000
_HEADS_AT_ONCE = 2**13


def dithered(log_price: Tensor, draw: Tensor) -> Tensor:
    """Prices [copies, N]: `log_price` [N] rounded up or down to the grid by draws [copies, G, 1].

    A greedy rule's spending jumps as a price moves. Rounding at random makes it continuous, so
    some price meets the budget, and still leaves only n + 1 actions in a state.
    """
    steps = log_price.view(draw.shape[1], -1) / PRICE_GRID + draw
    return (steps.floor() * PRICE_GRID).exp().flatten(1)


@dataclass(frozen=True, eq=False)
class NetworkPolicy(Policy):
    """Takes the action whose expected saving most exceeds the price of its power."""

    kind: ClassVar[str] = "network"

    heads: Heads
    seating: Seating
    log_price: Tensor  # [N] per unit of power, in the units of the network's outputs

    @torch.no_grad()
    def act(self, state: AgeState, generator: torch.Generator) -> Transmission:
        return self._act_on(state, uniform((len(state.age), len(self.seating.power), 1), generator))

    def _act_on(self, state: AgeState, draw: Tensor) -> Transmission:
        rows, parts = max(1, _HEADS_AT_ONCE // len(self.log_price)), []
        for rounds, age, own in zip(*(part.split(rows) for part in (*state, draw)), strict=True):
            _, offer = self.heads(AgeState(rounds, age))
            decision = self.seating.greedy(offer, dithered(self.log_price, own))
            parts.append(self.seating.transmission(decision))
        return Transmission(*map(torch.cat, zip(*parts, strict=True)))

    def to(self, device: torch.device) -> Self:
        parts = self.heads.copy_to(device), self.seating.to(device), self.log_price.to(device)
        return type(self)(*parts)

    def suits(self, sources: int, max_rounds: int) -> bool:
        return (len(self.log_price), self.heads.ages.max_rounds) == (sources, max_rounds)

    @torch.no_grad()
    def as_table(self) -> TablePolicy | None:
        ages, (groups, size) = self.heads.ages, self.seating.power.shape[:2]
        if size > 1 and ages.count(size) > _MOST_JOINT_STATES:
            return None
        own = self.to(CPU)
        state = AgeState(*(part.repeat(1, groups) for part in ages.states(size, CPU)))
        # Between two of these draws [G, n + 2], every price is rounded the same way.
        steps = (own.log_price.view(groups, size) / PRICE_GRID).double()
        cuts = torch.nn.functional.pad((steps.ceil() - steps).sort().values, (1, 0))
        cuts = torch.nn.functional.pad(cuts, (0, 1), value=1.0)
        draws = ((cuts[:, 1:] + cuts[:, :-1]) / 2).float().T[..., None]
        states = len(state.age)
        columns = [own._act_on(state, draw.expand(states, -1, -1)) for draw in draws]
        power, order, split = (torch.stack(part, 1) for part in zip(*columns, strict=True))
        odds = cuts.diff()[:, None].expand(-1, states, -1)
        if groups == 1:
            return _listed(ages, Transmission(power, order, split), odds[0])
        alone = (Transmission.of(part) for part in power.split(1, dim=-1))
        return TablePolicy.independent(
            [_listed(ages, *pair) for pair in zip(alone, odds, strict=True)]
        )

    def payload(self) -> dict[str, Any]:
        heads = self.heads
        return {
            "max_rounds": heads.ages.max_rounds,
            "max_age": heads.ages.max_age,
            "weights": dict(heads.state_dict()),
            "inputs": heads.inputs._asdict(),
            "seating": self.seating._asdict(),
            "log_price": self.log_price,
        }


def _listed(ages: Process, actions: Transmission, odds: Tensor) -> TablePolicy:
    """The table that takes these actions [S, W, n] with these odds [S, W], each listed once."""
    flat = Transmission(*(part.flatten(0, 1) for part in actions))
    choice = flat.split.long()
    for column in (*flat.power.T, *flat.order.T):  # far quicker than unique(dim=0)
        values, digit = column.unique(return_inverse=True)
        choice = (choice * len(values) + digit).unique(return_inverse=True)[1]
    example = choice.new_zeros(int(choice.max()) + 1)
    example[choice] = torch.arange(len(choice), device=CPU)
    return TablePolicy.joint(ages, flat.take(example), choice.view(odds.shape), odds)


def restore(payload: dict[str, Any]) -> NetworkPolicy:
    """The inverse of `payload`; ValueError if its parts do not fit together."""
    ages = Process(int(payload["max_rounds"]), int(payload["max_age"]))
    inputs, seating = Inputs(**payload["inputs"]), Seating(**payload["seating"])
    heads = Heads(ages, inputs, len(payload["weights"]["mix"])).requires_grad_(False)
    heads.load_state_dict(payload["weights"])
    log_price, power = payload["log_price"], seating.power
    sound = (
        power.shape == (*inputs.pace.shape, *inputs.seats.shape[:2])
        and inputs.pace.shape == inputs.stake.shape == inputs.traits.shape[:2]
        and log_price.shape == (inputs.pace.numel(),)
        and 1 in power.shape[:2]
        and seating.size.shape == seating.split.shape
        and seating.seat_mode.shape == seating.seat_place.shape == power.shape[2:3]
        and inputs.seat_share.shape == seating.seat_mode.shape
        and 0 <= seating.seat_place.min() <= seating.seat_place.max() < power.shape[1]
        and all(part.isfinite().all() for part in (*heads.parameters(), *inputs, log_price, power))
        and (power >= 0).all()
    )
    if not sound:
        raise ValueError("its network is inconsistent")
    return NetworkPolicy(heads, seating, log_price)
