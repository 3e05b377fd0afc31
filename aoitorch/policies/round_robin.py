"""Round-robin: an index policy that serves whoever has waited longest for a turn."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeState
from aoitorch.policies import index
from aoitorch.policies.index import IndexPolicy


class RoundRobinPolicy(IndexPolicy):
    """A turn counts whether or not it delivers. A source that may not send keeps its place."""

    kind: ClassVar[str] = "round_robin"

    def ranking_key(self, row: Tensor, score: Tensor) -> Tensor:
        return self._memory["wait"].where(score > 0, -1)

    def act(self, state: AgeState, generator: torch.Generator) -> Transmission:
        if "wait" not in self._memory or self._memory["wait"].shape != state.age.shape:
            self._memory["wait"] = self.price.new_zeros(state.age.shape)
        action = super().act(state, generator)
        self._memory["wait"].add_(1).mul_(action.power == 0)
        return action


def restore(payload: dict[str, Any]) -> IndexPolicy:
    return index.restore(payload, RoundRobinPolicy)
