"""What the model-based learner does between two plans: the plan, with cheap exploration."""

from typing import Any

import torch
from torch import Tensor

from aoitorch.evaluation.exact import listed_actions
from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeState
from aoitorch.model.process import Process
from aoitorch.model.tensors import CPU, exact, uniform
from aoitorch.policies.table import TablePolicy

_NEARBY = 0.5  # the spread of log power within which an action counts as a neighbour


def exploration_odds(actions: Transmission, budgets: Tensor, dither: float, probe: float) -> Tensor:
    """The probability [A, A] of taking each action (column) when another (row) is planned.

    With probability `dither`, the same sources send in the same order at nearby powers. Probes
    are solo transmissions at any level, each as rare as it is dear: they take at most the share
    `probe` of the slots and of each budget. They go on when the plan is to stay silent.
    """
    sending = actions.power > 0
    pattern = torch.cat([sending, actions.order, actions.split[:, None]], 1)
    number = torch.unique(pattern, dim=0, return_inverse=True)[1]
    place = actions.power.where(sending, 1.0).log()
    near = torch.exp(-((torch.cdist(place, place) / _NEARBY) ** 2) / 2)
    near *= number[:, None] == number
    near /= near.sum(0)  # or the choice would drift to where the levels are dense
    near /= near.sum(1, keepdim=True)
    solo = sending.sum(1) == 1
    load = (actions.power / budgets).sum(1)
    probes = probe * exact(solo) / solo.sum() / load.clamp(min=1)
    planned = torch.eye(len(near), dtype=near.dtype, device=CPU).lerp(near, dither)
    return planned * (1 - probes.sum()) + probes


def action_numbers(policy: TablePolicy, actions: Transmission) -> Tensor:
    """Where each of a joint table's own actions stands in the list [A, n] it was planned on."""
    own, listed = (
        torch.cat([one.power, one.order, one.split[:, None]], 1)
        for one in (listed_actions(policy), actions)
    )
    return (own[:, None] == listed).all(2).byte().argmax(1)


class Behaviour:
    """The current plans of T = replicas × G tables, packed so that a slot takes few operations."""

    def __init__(self, odds: Tensor, replicas: int, max_rounds: int, device: torch.device) -> None:
        """`odds` [G, A, A] is each group's `exploration_odds`."""
        groups, actions, _ = odds.shape
        self._device, self._max_rounds = device, max_rounds
        self._borders = odds.cumsum(2)[..., :-1].flatten(0, 1).float().to(device).contiguous()
        self._first_action = [group * actions for group in range(groups)] * replicas
        self._plans: list[dict[str, Any]] = [{} for _ in self._first_action]

    def follow(self, table: int, policy: TablePolicy, actions: Transmission) -> None:
        """Set one table's plan; it takes effect at the next `pack`."""
        self._plans[table] = {
            "max_age": policy.ages.max_age,
            "choice": action_numbers(policy, actions)[policy.choice[0]].int(),
            "limits": policy.probability[0].cumsum(1).float(),
        }

    def pack(self, sources: int) -> None:
        """List all plans, each for that many sources, up to the same age."""
        self._sources = sources
        self._ages = Process(self._max_rounds, max(plan["max_age"] for plan in self._plans))
        states = self._ages.states(sources, CPU)
        width = max(2, *(plan["choice"].shape[1] for plan in self._plans))
        choices, limits = [], []
        for plan, first in zip(self._plans, self._first_action, strict=True):
            rows = Process(self._max_rounds, plan["max_age"]).joint_index(states)[:, None]
            columns = torch.arange(width, device=CPU).clamp(max=plan["choice"].shape[1] - 1)
            choices.append(plan["choice"][rows, columns] + first)
            limits.append(plan["limits"][rows, columns[:-1]])
        self._choice = torch.cat(choices).to(self._device)
        self._limits = torch.cat(limits).to(self._device)
        self._first_row = torch.arange(len(self._plans), device=self._device) * len(states.age)

    def choose(self, state: AgeState, generator: torch.Generator) -> Tensor:
        """Each table's action number [T], for states [replicas, N]."""
        grouped = AgeState(*(part.view(-1, self._sources) for part in state))
        row = self._ages.joint_index(grouped) + self._first_row
        mix, explore = uniform((2, len(row), 1), generator)
        entry = torch.searchsorted(self._limits.index_select(0, row), mix, right=True)
        planned = self._choice.index_select(0, row).gather(1, entry).view(-1)
        borders = self._borders.index_select(0, planned)
        return torch.searchsorted(borders, explore, right=True).view(-1)

    def state_dict(self) -> dict[str, Any]:
        return {"plans": self._plans}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._plans = list(state["plans"])
        self.pack(self._sources)
