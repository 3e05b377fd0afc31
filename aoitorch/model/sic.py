"""Superposed sources and successive interference cancellation, on drawn gains.

Work is done with the position in the decoding order as the first axis, so that each step is one
contiguous vector operation.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from aoitorch.model.channels.base import TIE_MARGIN
from aoitorch.model.orthogonal import MOST_BITS
from aoitorch.model.tensors import at_least, lookup

_MOST_UNROLLED = 8  # torch's scans are slow along so short an axis


def sinr_threshold(rate: float) -> float:
    """γ = 2^R − 1."""
    return math.expm1(min(rate, MOST_BITS) * math.log(2))


def _by_position(by_source: Tensor, order: Tensor) -> Tensor:
    return by_source.movedim(-1, 0).gather(0, order.movedim(-1, 0))


def _by_source(by_position: Tensor, order: Tensor) -> Tensor:
    found = by_position.new_empty(order.shape)
    found.movedim(-1, 0).scatter_(0, order.movedim(-1, 0), by_position)
    return found


def _sum_of_later(values: Tensor) -> Tensor:
    sums = torch.empty_like(values)
    sums[-1] = 0
    if len(values) > _MOST_UNROLLED:
        sums[:-1] = values[1:].flip(0).cumsum(0).flip(0)
    else:
        for position in range(len(values) - 1, 0, -1):
            torch.add(sums[position], values[position], out=sums[position - 1])
    return sums


def _all_so_far(passed: Tensor) -> Tensor:
    """In place, for values of 0 and 1."""
    if len(passed) > _MOST_UNROLLED:
        return passed.cumprod_(0)
    for position in range(1, len(passed)):
        passed[position] *= passed[position - 1]
    return passed


@lru_cache(maxsize=64)
def _ladder(rate: float, sources: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    steps = [sinr_threshold(rate) * 2 ** min(rate * later, MOST_BITS) for later in range(sources)]
    steps = [min(step, 2 ** (MOST_BITS + 20)) for step in steps]  # stays a float32
    return torch.tensor(steps, device=device, dtype=dtype)


def _rungs(rate: float, sending: Tensor, dtype: torch.dtype) -> Tensor:
    return lookup(_ladder(rate, len(sending), sending.device, dtype), _sum_of_later(sending.long()))


def required_snr(rate: float, active: Tensor, order: Tensor, dtype: torch.dtype) -> Tensor:
    """γ(1 + γ)^later [..., N]: the SNR that decodes when each later source just meets its own."""
    return _by_source(_rungs(rate, _by_position(active, order), dtype), order)


def decode(rate: float, power: Tensor, received: Tensor, order: Tensor, link: str) -> Tensor:
    """Who is decoded [..., N], given received SNRs. Idle sources neither interfere nor block."""
    if order.shape[-1] == 2:
        return _decode_pair(rate, power.bool(), received, order, link)
    # An idle source is marked by −1, which spares a second gather. The clamp keeps sums finite.
    marked = received.clamp(max=1e34).sub_(torch.eq(power, 0, out=torch.empty_like(power)))
    return _by_source(_passing(rate, _by_position(marked, order), link).bool(), order)


def _decode_pair(
    rate: float, sending: Tensor, received: Tensor, order: Tensor, link: str
) -> Tensor:
    """The usual case of two sources, without the cost of putting them in order."""
    gamma = sinr_threshold(rate)
    interference = received if link == "sinr" else sending.to(received.dtype).mul_(gamma)
    alone, needed = gamma * TIE_MARGIN, torch.empty_like(received)
    for own, other in ((0, 1), (1, 0)):
        torch.mul(interference[..., other], alone, out=needed[..., own])
    as_first = at_least(received, needed.add_(alone), scratch=needed)
    cleared = _exchanged((~sending).bitwise_or_(as_first))
    as_second = at_least(received, alone, scratch=needed).bitwise_and_(cleared)
    second = order.bool()  # an order of two is its own inverse
    return as_second.bitwise_and_(second).bitwise_or_(as_first.bitwise_and_(second.bitwise_not_()))


def _exchanged(pairs: Tensor) -> Tensor:
    """`pairs.flip(-1)` for booleans [..., 2], several times faster as the two bytes of a number."""
    both = pairs.contiguous().view(torch.int16)
    return (both >> 8).add_(both, alpha=256).view(torch.bool)


def _passing(rate: float, snr: Tensor, link: str) -> Tensor:
    """1 where the source in each position [N, ...] is decoded, and otherwise 0."""
    sending = torch.ge(snr, 0, out=torch.empty_like(snr))  # float masks compare much faster
    if link == "sinr":
        needed = _sum_of_later(snr * sending).add_(1).mul_(sinr_threshold(rate) * TIE_MARGIN)
    else:
        needed = _rungs(rate, sending, snr.dtype).mul_(TIE_MARGIN)
    passed = torch.ge(snr, needed, out=needed).add_(1).sub_(sending)
    return _all_so_far(passed).mul_(sending)
