"""Joint actions put together from one head per source, with no list of orders or level tuples.

The sources are ranked. A *mode* says how many of the best-ranked transmit, and whether they split
the slot; mode 0 is silence. Each of them takes a *seat*, its place in that mode's decoding order,
and one level. Sources that do not interact form G = N groups of n = 1; otherwise G = 1 and n = N.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from aoitorch.model.action import Choice, Transmission
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU, lookup

_MOST_CHARGE = 1e9  # keeps sums over unaffordable seats finite
_MOST_BUDGETS_PER_TRY = 30  # times N: a mode whose weakest level costs more is left out


class Decision(NamedTuple):
    """An action in each of R = copies × G rows."""

    ranking: Tensor  # [R, n] the group's sources, best first
    mode: Tensor  # [R]
    entry: Tensor  # [R, n] by source: 0 if idle, otherwise 1 + seat × L + level


class Offer(NamedTuple):
    """What a network expects each transmission to save: keys[source] · codes[seat, level]."""

    keys: Tensor  # [R, n, D]
    codes: Tensor  # [S, L, D]

    def saving(self, entry: Tensor) -> Tensor:
        """The total [R] over the sources that transmit."""
        codes = torch.nn.functional.pad(self.codes.flatten(0, 1), (0, 0, 1, 0))
        return (self.keys * codes.index_select(0, entry.flatten()).view_as(self.keys)).sum((1, 2))


class Seating(NamedTuple):
    """C modes with S seats in all, and L levels. Seat 0 is that of a source alone in its group."""

    power: Tensor  # [G, n, S, L] linear
    size: Tensor  # [C] how many transmit
    split: Tensor  # [C] bool
    seat_mode: Tensor  # [S]
    seat_place: Tensor  # [S] from 0, first decoded first
    precedence: Tensor  # [n] each source's place in the scheme's fixed order; [0] if it has none

    @classmethod
    def of(cls, radio: Radio, levels: Tensor, most_together: int) -> "Seating":
        """The modes that the scheme admits, found by asking it. `radio` is on the CPU."""
        sources = radio.sources
        everyone = torch.arange(sources, device=CPU)
        forward, backward = (_admitted_order(radio, one) for one in (everyone, everyone.flip(0)))
        fixed = sources > 1 and bool((forward == backward).all())
        modes, powers = [(0, False), (1, False)], [radio.solo_powers()[:, None, levels]]
        table = radio.level_table[:, None, levels]
        for size in [] if radio.separable else _sizes(min(sources, most_together)):
            for split in (False, True) if radio.scheme.may_split else (False,):
                level = torch.full((1, sources), radio.idle, device=CPU)
                level[0, forward[:size]] = 0
                action = radio.transmit(level, forward[None], torch.tensor([split], device=CPU))
                factor = (action.power[0] / radio.level_table[:, 0])[forward[:size]]
                power = table * factor[:, None]
                cheapest = (power[..., -1].amax(1) / radio.budgets).min()
                if (factor > 0).all() and cheapest <= _MOST_BUDGETS_PER_TRY * sources:
                    modes.append((size, split))
                    powers.append(power)
        sizes, splits = (torch.tensor(part, device=CPU) for part in zip(*modes, strict=True))
        power = torch.cat(powers, 1).clamp(max=torch.finfo(torch.float32).max).float()
        return cls(
            power[:, None] if radio.separable else power[None],
            sizes,
            splits,
            torch.repeat_interleave(sizes),
            torch.cat([everyone[:size] for size, _ in modes]),
            forward.argsort() if fixed else everyone[:0],
        )

    def to(self, device: torch.device) -> "Seating":
        return Seating(*(part.to(device) for part in self))

    def solo_surplus(self, offer: Offer, price: Tensor) -> Tensor:
        """Saving minus charge [R, n, L] of each source if alone, at prices [N] or [copies, N]."""
        groups, size, _, levels = self.power.shape
        charge = price.view(-1, groups, size, 1) * self.power[:, :, 0]
        saving = (offer.keys @ offer.codes[0].T).view(-1, groups, size, levels)
        return (saving - charge.clamp(max=_MOST_CHARGE)).flatten(0, 1)

    def seated_surplus(
        self, offer: Offer, price: Tensor, ranking: Tensor, solo: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Who takes each seat [R, S] under this ranking, and that source's surplus [R, S, L]."""
        _, size, seats, levels = self.power.shape
        if size == 1:
            return ranking, solo
        who = ranking[:, self.seat_place]
        if len(self.precedence):
            who = who.gather(1, (self.seat_mode * size + self.precedence[who]).argsort(1))
        keys = offer.keys.gather(1, who[..., None].expand(-1, -1, offer.keys.shape[-1]))
        rows = who * seats + torch.arange(seats, device=who.device)
        charge = self.power.view(-1, levels).index_select(0, rows.flatten()).view(-1, seats, levels)
        charge *= price.expand(len(who), size).gather(1, who)[..., None]
        saving = torch.einsum("rsd,sld->rsl", keys, offer.codes)
        return who, -charge.clamp_(max=_MOST_CHARGE) + saving

    def charge(self, price: Tensor, power: Tensor) -> Tensor:
        """What each group [R] pays for powers [copies, N]."""
        return (price * power).clamp(max=_MOST_CHARGE).view(-1, self.power.shape[1]).sum(1)

    def by_mode(self, per_seat: Tensor) -> Tensor:
        """Totals [R, C] of a quantity [R, S]."""
        modes = torch.arange(len(self.size), device=per_seat.device)
        return per_seat @ (self.seat_mode[:, None] == modes).to(per_seat.dtype)

    def decision(self, ranking: Tensor, who: Tensor, mode: Tensor, level: Tensor) -> Decision:
        """From a mode [R], and a source and a level for every seat [R, S]."""
        seats, levels = self.power.shape[2:]
        entry = level + torch.arange(1, seats * levels + 1, levels, device=level.device)
        entry *= self.seat_mode == mode[:, None]
        return Decision(ranking, mode, torch.zeros_like(ranking).scatter_add_(1, who, entry))

    def best_surplus(self, offer: Offer, price: Tensor) -> Tensor:
        """The total surplus [R] of the greedy decision."""
        return self.by_mode(self._ranked(offer, price)[2].amax(-1)).amax(-1)

    def greedy(self, offer: Offer, price: Tensor) -> Decision:
        """Rank the sources by their surplus when alone, then take the best mode and levels."""
        ranking, who, surplus = self._ranked(offer, price)
        best, level = surplus.max(-1)
        return self.decision(ranking, who, self.by_mode(best).max(-1).indices, level)

    def _ranked(self, offer: Offer, price: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        solo = self.solo_surplus(offer, price)
        ranking = ranked(solo.amax(-1))
        return ranking, *self.seated_surplus(offer, price, ranking, solo)

    def transmission(self, decision: Decision) -> Transmission:
        """The physical action [copies, N]."""
        groups, size, seats, levels = self.power.shape
        entry = decision.entry.view(-1, groups * size)
        first = torch.arange(groups * size, device=entry.device) * (seats * levels)
        power = lookup(self.power, first + (entry - 1).clamp_(min=0)) * (entry > 0)
        if size == 1:
            return Transmission.of(power)
        order = self.precedence.argsort() if len(self.precedence) else decision.ranking
        return Transmission(power, order.expand_as(power), self.split[decision.mode])


def ranked(bids: Tensor) -> Tensor:
    """The sources [R, n], highest bid first."""
    if bids.shape[-1] == 1:
        return torch.zeros_like(bids, dtype=torch.long)
    return bids.argsort(dim=-1, descending=True, stable=True)


def _sizes(largest: int) -> list[int]:
    """2, 3, 4, 6, 8, 12, ... and `largest`: the seats then number about 3.5 × largest."""
    ladder = {base << shift for base in (2, 3) for shift in range(largest.bit_length())}
    return sorted(size for size in ladder | {largest} if 2 <= size <= largest)


def _admitted_order(radio: Radio, order: Tensor) -> Tensor:
    asked = Choice(torch.zeros_like(order), order, torch.tensor(False, device=CPU))
    return radio.scheme.admit(asked.level == 0, asked)[1].order
