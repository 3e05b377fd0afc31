"""Superposed sources and successive interference cancellation, on drawn gains."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from aoitorch.model.channels.base import TIE_MARGIN
from aoitorch.model.orthogonal import MOST_BITS

_MOST_FOR_MATMUL = 64


def sinr_threshold(rate: float) -> float:
    """γ = 2^R − 1."""
    return math.expm1(rate * math.log(2))


@lru_cache(maxsize=64)
def _later_mask(sources: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.ones(sources, sources, device=device, dtype=dtype).tril(-1)


def _sum_of_later(values: Tensor) -> Tensor:
    """For each position of the last axis, the sum over the positions after it."""
    sources = values.shape[-1]
    if sources <= _MOST_FOR_MATMUL:  # scans along a short axis are slow
        return values @ _later_mask(sources, values.device, values.dtype)
    return torch.nn.functional.pad(values[..., 1:].flip(-1).cumsum(-1).flip(-1), (0, 1))


def _by_source(by_position: Tensor, order: Tensor) -> Tensor:
    return torch.empty_like(by_position).scatter_(-1, order, by_position)


@lru_cache(maxsize=64)
def _ladder(rate: float, sources: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    steps = [sinr_threshold(rate) * 2 ** min(rate * later, MOST_BITS) for later in range(sources)]
    return torch.tensor(steps, device=device, dtype=dtype)


def required_snr(rate: float, active: Tensor, order: Tensor, dtype: torch.dtype) -> Tensor:
    """γ(1 + γ)^later [..., N]: the SNR that decodes when each later source just meets its own."""
    later = _by_source(_sum_of_later(active.gather(-1, order).float()), order)
    return _ladder(rate, active.shape[-1], active.device, dtype)[later.long()]


def decode(rate: float, active: Tensor, received: Tensor, order: Tensor, link: str) -> Tensor:
    """Who is decoded [..., N], given received SNRs. Idle sources neither interfere nor block."""
    snr = received.gather(-1, order).clamp_(max=1e35)  # an overflow would turn sums into NaN
    if link == "sinr":
        needed = _sum_of_later(snr).add_(1).mul_(sinr_threshold(rate) * TIE_MARGIN)
    else:
        needed = required_snr(rate, active, order, snr.dtype).gather(-1, order) * TIE_MARGIN
    sending = active.gather(-1, order)
    failed = (snr < needed) & sending
    if snr.shape[-1] <= _MOST_FOR_MATMUL:
        for position in range(1, snr.shape[-1]):
            failed[..., position] |= failed[..., position - 1]
    else:
        failed = failed.cummax(-1).values
    return _by_source(sending & ~failed, order)
