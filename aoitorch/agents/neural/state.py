"""Parts of an agent that go into its checkpoint."""

from typing import Any, ClassVar

from aoitorch.agents.base import Agent


class Stateful:
    """Saves and loads the attributes named in `learned`, as an Agent does."""

    learned: ClassVar[tuple[str, ...]] = ()

    def state_dict(self) -> dict[str, Any]:
        return Agent.state_dict(self)  # type: ignore[arg-type]

    def load_state_dict(self, state: dict[str, Any]) -> None:
        Agent.load_state_dict(self, state)  # type: ignore[arg-type]
