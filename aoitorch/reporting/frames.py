"""Policies and age distributions as pandas DataFrames. Sources and states count from 1."""

import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from aoitorch.evaluation.action_maps import Choices
from aoitorch.evaluation.tail import AgeTail
from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeState
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU
from aoitorch.policies.table import TablePolicy

if TYPE_CHECKING:
    from pandas import DataFrame


def pandas() -> Any:
    try:
        return importlib.import_module("pandas")
    except ImportError:
        raise ImportError(
            "a DataFrame needs pandas: pip install pandas, or install aoitorch[pandas]"
        ) from None


def table_frame(policy: TablePolicy, radio: Radio) -> "DataFrame":
    """A row for each state and each action that is taken in it."""
    size, joint = policy.group_size, policy.groups == 1
    states = _state_columns(policy.ages.states(size, CPU))
    actions = Transmission(*(part[0] for part in policy.actions))
    if not joint:
        actions = Transmission.of(policy.actions.power[..., 0].T)  # [A, N]
    sending = actions.power > 0
    by_action = {"power": actions.power, "order": actions.order + 1}
    by_action["share"] = radio.scheme.slot_share(actions) * sending
    if actions.split.dtype != torch.bool:
        by_action["subchannel"] = (actions.split + 1) * sending
    ends, parts = [f"_{n + 1}" * joint for n in range(size)], []
    for group in range(policy.groups):
        state, entry = policy.probability[group].nonzero(as_tuple=True)
        action = policy.choice[group, state, entry]
        columns = {} if joint else {"source": torch.full_like(state, group + 1)}
        for n, end in enumerate(ends):
            columns |= {name + end: part[state, n] for name, part in states.items()}
        columns["probability"] = policy.probability[group, state, entry]
        for name, part in by_action.items():
            columns |= {name + end: part[action, group + n] for n, end in enumerate(ends)}
        parts.append(_frame(columns))
    frame = pandas().concat(parts)
    keys = [name for name in frame if name != "probability"]
    return frame.groupby(keys, sort=False, as_index=False).sum()[[*frame]]


def choices_frame(sources: Sequence[Choices]) -> "DataFrame":
    """A row for each power that a source was seen to use in each of its own states."""
    parts = []
    for number, own in enumerate(sources, start=1):
        state = {"source": torch.full_like(own.state.age, number), **_state_columns(own.state)}
        seen = _frame(state | {"power": own.power.double()})
        counts = seen.groupby([*seen], as_index=False).size().rename(columns={"size": "slots"})
        chance = counts["slots"] / counts.groupby([*state])["slots"].transform("sum")
        counts.insert(len(state), "probability", chance)
        parts.append(counts)
    return pandas().concat(parts, ignore_index=True)


def age_frame(tail: AgeTail, radio: Radio) -> "DataFrame":
    """A row for each source and age, up to the oldest that occurs."""
    parts = []
    for number, shares in enumerate(tail.shares, start=1):
        older = torch.from_numpy(share_older(shares)[1:])
        age = torch.arange(1, len(older) + 1, device=CPU)
        columns = {"source": torch.full_like(age, number), "age": age}
        if radio.units.slot_ms:
            columns["age_ms"] = age.double() * radio.units.slot_ms
        parts.append(_frame(columns | {"share": shares[: len(age)], "share_older": older}))
    return pandas().concat(parts, ignore_index=True)


def share_older(shares: Tensor) -> NDArray[np.float64]:
    """Pr{Δ > a} from a = 0 to the oldest age that occurs. The small shares are summed first."""
    listed = np.trim_zeros(shares.numpy(), "b")
    return np.append(listed[::-1].cumsum()[::-1], 0)


def _state_columns(state: AgeState) -> dict[str, Tensor]:
    return {name: part + (name == "shadow") for name, part in state._asdict().items()}


def _frame(columns: dict[str, Tensor]) -> "DataFrame":
    return pandas().DataFrame({name: part.numpy() for name, part in columns.items()})
