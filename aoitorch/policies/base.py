"""The one interface that solvers and agents return."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import torch

from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeState


class Policy(ABC):
    """A frozen, stationary, possibly randomised rule from ages to physical transmissions."""

    kind: ClassVar[str] = ""  # names the module of `aoitorch.policies` that can restore it

    @abstractmethod
    def act(self, state: AgeState, generator: torch.Generator) -> Transmission:
        """Actions [B, N] for states [B, N], on the policy's device."""

    def to(self, device: torch.device) -> Self:
        """The policy ready to act in a float32 environment on `device`."""
        return self

    def suits(self, sources: int, max_rounds: int) -> bool:
        """Whether the policy can act in such a system."""
        return True

    def as_table(self) -> "Policy | None":
        """The same policy as a TablePolicy, for exact evaluation; None if there is none."""
        return None

    def payload(self) -> dict[str, Any]:
        """Tensors and plain containers from which the `restore` of `kind`'s module rebuilds it."""
        raise NotImplementedError(f"{type(self).__name__} cannot be saved")
