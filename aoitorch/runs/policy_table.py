"""A table policy as one plain CSV file. docs/export.md defines the format."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from aoitorch.model.action import Transmission
from aoitorch.model.schemes import Scheme
from aoitorch.model.tensors import CPU
from aoitorch.policies.table import TablePolicy


@dataclass(frozen=True)
class Table:
    layout: str  # joint or per_source
    columns: list[str]
    rows: list[str]

    def text(self, facts: Mapping[str, Sequence[object]]) -> str:
        """Each fact is a comment line `# name,value,value`."""
        comments = [f"# {name},{','.join(map(str, values))}" for name, values in facts.items()]
        return "\n".join([*comments, ",".join(self.columns), *self.rows, ""])


def policy_table(policy: TablePolicy, scheme: Scheme) -> Table:
    size, states = policy.group_size, _states(policy)
    if policy.groups == 1:
        action = Transmission(*(part[0] for part in policy.actions))
        actions = _actions(action.power, action.order + 1, scheme.slot_share(action))
        numbers = range(1, size + 1)
        columns = [f"{name}_{n}" for n in numbers for name in ("round", "age")] + ["probability"]
        columns += [f"{name}_{n}" for name in ("power", "order", "share") for n in numbers]
        return Table("joint", columns, list(_rows(policy, states, actions)))
    action = Transmission.of(policy.actions.power[..., 0].T)  # [A, N]
    parts = action.power, action.order + 1, scheme.slot_share(action)
    rows = []
    for source in range(policy.groups):
        actions = _actions(*(part[:, source, None] for part in parts))
        rows += [f"{source + 1},{row}" for row in _rows(policy.group(source), states, actions)]
    columns = ["source", "round", "age", "probability", "power", "order", "share"]
    return Table("per_source", columns, rows)


def _states(policy: TablePolicy) -> list[str]:
    pairs = torch.stack(tuple(policy.ages.states(policy.group_size, CPU)), dim=-1).flatten(1)
    return [",".join(map(str, state)) for state in pairs.tolist()]


def _actions(power: Tensor, order: Tensor, share: Tensor) -> list[str]:
    """Floats are written in full: on a trace, a rounded power would miss its threshold."""
    parts = power.tolist(), order.tolist(), (share * (power > 0)).tolist()
    return [",".join(map(repr, p + o + s)) for p, o, s in zip(*parts, strict=True)]


def _rows(policy: TablePolicy, states: list[str], actions: list[str]) -> Iterator[str]:
    entries = zip(states, policy.choice[0].tolist(), policy.probability[0].tolist(), strict=True)
    for state, choices, chances in entries:
        merged: dict[str, float] = {}
        for choice, chance in zip(choices, chances, strict=True):
            if chance > 0:
                merged[actions[choice]] = merged.get(actions[choice], 0) + chance
        for action, chance in merged.items():
            yield f"{state},{chance if len(merged) > 1 else 1.0!r},{action}"
