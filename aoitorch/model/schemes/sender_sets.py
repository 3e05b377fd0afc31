"""Which sources may send together, for a scheme that says so only through its patterns."""

from functools import lru_cache
from itertools import islice
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from aoitorch.errors import InputError
from aoitorch.model.tensors import CPU

if TYPE_CHECKING:
    from aoitorch.model.schemes.base import Scheme

_MOST_PATTERNS_LISTED = 2**14
_FEW_SOURCES = 6  # all their patterns can be listed, in every decoding order


@lru_cache(maxsize=16)
def sender_sets(scheme: "Scheme", sources: int) -> Tensor | None:
    """The allowed sets of senders [P, N], the largest first and silence last; None if any is.

    If there are too many patterns to list, a scheme that allows any set of a few sources is taken
    to allow any set of many.
    """
    listed = list(islice(scheme.patterns(sources), _MOST_PATTERNS_LISTED + 1))
    sets = {tuple(sorted(queue)) for queue, _ in listed} | {()}
    if len(sets) == 2**sources:
        return None
    if len(listed) > _MOST_PATTERNS_LISTED:
        if sources > _FEW_SOURCES and sender_sets(scheme, _FEW_SOURCES) is None:
            return None
        raise InputError(
            f"scheme={scheme.name} has too many patterns to list for {sources} sources: lower "
            "system.sources, or write its admit and fixed_power_rules, and set "
            "limited_by_patterns: ClassVar[bool] = False"
        )
    found = torch.zeros(len(sets), sources, dtype=torch.bool, device=CPU)
    for row, senders in zip(found, sorted(sets, key=lambda one: (-len(one), one)), strict=True):
        row[list(senders)] = True
    return found


def largest_within(sets: Tensor, active: Tensor) -> Tensor:
    """The first of `sets` [P, N] whose members have all asked to send, for requests [..., N]."""
    sets = sets.to(active.device)
    unwilling = (~active).float() @ sets.T.float()
    return sets[unwilling.clamp_(max=1).argmin(-1)]
