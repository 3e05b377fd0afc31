"""Which states and actions a learner's tables cover, judged from the radio alone."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from aoitorch.errors import TooLargeError
from aoitorch.model.action import Transmission
from aoitorch.model.process import Process
from aoitorch.model.radio import Radio
from aoitorch.model.schemes.tdma import Tdma
from aoitorch.model.tensors import CPU

_MOST_JOINT_SOURCES = 6
_MOST_OWN_AGE = 2000


@dataclass(frozen=True, eq=False)
class Layout:
    """G tables of n sources: one joint table, or one for each source."""

    ages: Process
    actions: Transmission  # [G, A, n], float64, silence first
    take_turns: bool  # whether per-source tables compete for the slot

    @property
    def entries(self) -> int:
        groups, actions, sources = self.actions.power.shape
        return groups * actions * self.ages.count(sources)


def spread_levels(radio: Radio, count: int) -> Tensor:
    """At most `count` transmitting levels, closer together where the powers differ most."""
    if count >= radio.idle:
        return torch.arange(radio.idle, device=CPU)
    place = torch.linspace(0, 1, count + 1, dtype=torch.float64, device=CPU)
    place = place if radio.absolute_levels else place[:-1] ** 1.6
    levels: Tensor = torch.unique((place * (radio.idle - 1)).round().long())
    return levels


def slots_between_tries(radio: Radio) -> float:
    """How long the poorest source must save up for one try at its middle level."""
    return float((radio.solo_powers()[:, radio.idle // 2] / radio.budgets).max())


def choose_layout(radio: Radio, levels: int, joint_levels: int, most_entries: int) -> Layout:
    """One joint table if the sources interact and it fits; otherwise a table for each source."""
    rounds, sources = radio.ages.max_rounds, radio.sources
    saving = min(slots_between_tries(radio), _MOST_OWN_AGE)
    if not radio.separable and sources <= _MOST_JOINT_SOURCES:
        ages = radio.ages.capped(math.ceil(3.5 * saving) + rounds + 2 * sources + 2)
        alone = spread_levels(radio, levels)
        for count in (joint_levels, joint_levels // 2, 0):
            actions = radio.scheme.count_choices(sources, count + 1) + sources * len(alone)
            if ages.count(sources) * actions <= most_entries:
                return Layout(ages, _joint_actions(radio, alone, count), False)

    waiting = 0 if radio.separable else 3 * sources
    ages = radio.ages.capped(min(math.ceil(8 * saving) + 3 * rounds + waiting + 8, _MOST_OWN_AGE))
    count = min(2 * levels, most_entries // (sources * ages.count()) - 1)
    if count < min(4, radio.idle):
        raise TooLargeError(
            f"the Q-tables would need over {most_entries:.0e} entries: lower system.sources, "
            "system.max_age or system.max_rounds, or raise agent.max_entries"
        )
    single = radio if radio.separable else replace(radio, scheme=Tdma())
    kept = torch.cat([torch.tensor([radio.idle], device=CPU), spread_levels(radio, count)])
    return Layout(ages, Transmission.of(single.solo_powers()[:, kept, None]), not radio.separable)


def _joint_actions(radio: Radio, alone: Tensor, joint_levels: int) -> Transmission:
    """Silence, each source alone at the levels `alone`, and the rest on a coarser grid."""
    single = Tdma().choices(radio.sources, alone, radio.idle)
    parts = [radio.transmit(*single)]
    if joint_levels:
        every = radio.choices(spread_levels(radio, joint_levels))
        parts.append(radio.transmit(*every.take((every.level < radio.idle).sum(1) > 1)))
    return Transmission(*(torch.cat(fields)[None] for fields in zip(*parts, strict=True)))
