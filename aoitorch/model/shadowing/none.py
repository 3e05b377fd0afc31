"""No shadowing: gains are independent from slot to slot."""

from collections.abc import Sequence

from aoitorch.model.channels import Fading
from aoitorch.model.shadowing.base import ShadowChain, Shadowing


class NoShadowing(Shadowing):
    """The mean gain never changes."""

    name: str = "none"

    def chains(
        self, fadings: Sequence[Fading], assumed: Sequence[Fading]
    ) -> tuple[ShadowChain, ...]:
        return ()
