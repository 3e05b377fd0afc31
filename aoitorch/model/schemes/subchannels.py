"""Schemes that cut the slot into equal subchannels, each of which carries one queue."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal, Self

import torch
from pydantic import Field
from torch import Tensor

from aoitorch.errors import InputError
from aoitorch.model import queues
from aoitorch.model.action import Choice, Transmission
from aoitorch.model.schemes.base import Pattern, Scheme
from aoitorch.model.system import MOST_SOURCES
from aoitorch.settings import Whole

_MOST_SOURCES_COUNTED = 24  # no exact method lists more


class SubchannelScheme(Scheme):
    """A subchannel is 1/L of the slot, so it needs the rate R·L, and costs 1/L of its power."""

    limited_by_patterns: ClassVar[bool] = False

    subchannels: Annotated[Whole, Field(ge=1, le=MOST_SOURCES)] | Literal["auto"] = Field(
        default=1,
        description="the equal parts of a slot: a whole number from 1 to system.sources, or auto",
    )
    """Into how many subchannels each slot is split."""

    @abstractmethod
    def longest_queue(self, sources: int) -> int:
        """The most sources on one subchannel."""

    @property
    def fixed_order(self) -> tuple[int, ...] | None:
        """The order that every queue must keep, if any, with sources from 0."""
        return None

    @property
    def parts(self) -> int:
        """L. `auto` stands at 1 until the solver has chosen."""
        return 1 if self.subchannels == "auto" else self.subchannels

    @property
    def is_open(self) -> bool:
        return self.subchannels == "auto"

    def with_subchannels(self, count: int) -> Self:
        return self.model_copy(update={"subchannels": count})

    def check(self, sources: int) -> None:
        super().check(sources)
        if self.parts > sources:
            raise InputError(
                f"scheme.subchannels={self.parts} is not allowed: a source uses one at most, so "
                f"use 1 to system.sources={sources}, or auto"
            )

    def subchannel_of(self, active: Tensor, action: Choice | Transmission) -> Tensor:
        """Each source's subchannel [..., N]; dealt in the decoding order if none are given."""
        if action.split.dtype == torch.bool:
            return queues.dealt(active, action.order, self.parts)
        return action.split

    def admit(self, active: Tensor, choice: Choice) -> tuple[Tensor, Choice]:
        """Of too many requests for one subchannel, the first in the order get it."""
        active, choice = super().admit(active, choice)
        subchannel, sources = None, active.shape[-1]
        if self.parts > 1:
            subchannel = self.subchannel_of(active, choice)
            choice = choice._replace(split=subchannel)
        elif choice.split.dtype != torch.bool:
            choice = choice._replace(split=Transmission.of(active).split)
        if (longest := self.longest_queue(sources)) < sources:
            active = active & (queues.places(active, choice.order, subchannel) < longest)
        return active, choice

    def slot_share(self, action: Transmission) -> Tensor:
        return torch.full_like(action.power, 1 / self.parts)

    def patterns(self, sources: int) -> Iterator[Pattern]:
        members, free = self.fixed_order or tuple(range(sources)), self.fixed_order is None
        found = list(queues.fillings(members, self.parts, self.longest_queue(sources), free))[1:]
        for filling in sorted(found, key=lambda one: (sum(map(len, one)), one)):
            subchannel = {source: n for n, queue in enumerate(filling) for source in queue}
            split = tuple(subchannel.get(source, 0) for source in range(sources))
            yield tuple(subchannel), split if self.parts > 1 else False

    def count_choices(self, sources: int, levels: int) -> int:
        """Past the sizes that can be listed, a count that is too small but large enough."""
        longest, free = self.longest_queue(sources), self.fixed_order is None
        counted = min(sources, _MOST_SOURCES_COUNTED)
        return queues.count_fillings(counted, self.parts, longest, free, levels - 1)
