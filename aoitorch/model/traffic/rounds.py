"""The paper's rule: an update is tried for up to M slots, and then a fresh one replaces it."""

import torch
from torch import Tensor

from aoitorch.model.traffic.base import Traffic


class Rounds(Traffic):
    """The paper's rule: a fresh update after each delivery, or after system.max_rounds slots."""

    name: str = "rounds"

    def advance(self, held: Tensor, lost: Tensor, largest: int) -> Tensor:
        """Decoded: 1. Otherwise: m mod M + 1."""
        kept = torch.lt(held, largest, out=torch.empty_like(held)).mul_(lost)
        return torch.addcmul(held.new_ones(()), kept, held, out=kept)
