"""Which of the outcomes heard so far still describe the channel. Float64, on the CPU."""

from typing import Any

import torch
from torch import Tensor

from aoitorch.model.ages import outcome_bits
from aoitorch.model.tensors import CPU, exact


def surprise(counts: Tensor, outcomes: Tensor) -> Tensor:
    """How far the ACKs in counts [..., A, 2^n] are from their expected number, in standard
    deviations [...], for the source that is furthest off."""
    bits = exact(outcome_bits(outcomes.shape[-1].bit_length() - 1, CPU))
    chance, tries = outcomes @ bits, counts.sum(-1, keepdim=True)
    excess = (counts @ bits - tries * chance).sum(-2)
    variance = (tries * chance * (1 - chance)).sum(-2) + 1  # one rare event is no proof
    return (excess.abs() / variance.sqrt()).amax(-1)


class History:
    """Looks back over the running outcome counts [T, A, O] of T tables, a block of slots at a time.

    Window h starts anew every 2^h blocks, so short ones show a step and long ones a drift. Only the
    running counts at each window's start are kept.
    """

    def __init__(self, shape: torch.Size, windows: int) -> None:
        self._starts = torch.zeros(windows + 1, *shape, dtype=torch.float64, device=CPU)
        self._blocks = 0

    def trusted(self, counts: Tensor) -> Tensor:
        """The counts since each table's last change."""
        return counts - self._starts[-1]

    def odd_windows(self, counts: Tensor, outcomes: Tensor, limit: float) -> Tensor:
        """Whether each window [H, T] is more than `limit` standard deviations from `outcomes`."""
        return surprise(counts - self._starts[:-1], outcomes) > limit

    def forget(self, table: int, odd_window: int) -> None:
        """The change may lie anywhere in the shortest odd window: keep only the next shorter."""
        kept = max(0, odd_window - 1)
        self._starts[kept + 1 :, table] = self._starts[kept, table]

    def close_block(self, counts: Tensor) -> None:
        self._blocks += 1
        ended = sum(self._blocks % 2**window == 0 for window in range(len(self._starts) - 1))
        self._starts[:ended] = counts

    def state_dict(self) -> dict[str, Any]:
        return {"starts": self._starts, "blocks": self._blocks}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._starts, self._blocks = state["starts"].view_as(self._starts), state["blocks"]
