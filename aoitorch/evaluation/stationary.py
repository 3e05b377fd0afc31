"""Exact figures of sources whose chances depend on nobody's age."""

from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from aoitorch.evaluation.exact import evaluate_table, policy_chain
from aoitorch.evaluation.performance import Performance
from aoitorch.model.action import Transmission
from aoitorch.model.process import Process
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU, exact
from aoitorch.policies.table import TablePolicy

Rows = tuple[tuple[float, ...], ...]


def ignoring_state(
    radio: Radio, events: Tensor, power: Tensor, sending: Tensor, tail: bool = False
) -> Performance:
    """From what each source does in each shadowing state, whenever it holds an update.

    `events` [N, Q, E] are its event probabilities, `power` [N, Q] its mean power, and `sending`
    [N, Q] its chance of sending; Q may be 1 in the last two. The caller fills in the peak power
    and the overlap, which depend on how the slot is shared.
    """
    parts, ready = [], []
    for source, own in enumerate(events.tolist()):
        part, share = _alone(radio.ages.only(source), tuple(map(tuple, own)), tail)
        parts.append(part)
        ready.append(share)
    found, shares = Performance.side_by_side(parts, radio.weights), torch.stack(ready)
    return replace(found, power=(shares * power).sum(1), send_share=(shares * sending).sum(1))


@lru_cache(maxsize=4096)
def _alone(process: Process, events: Rows, tail: bool) -> tuple[Performance, Tensor]:
    """One source's figures, and its share of slots [Q] with an update in each shadowing state."""
    table = process.capped(2 if process.may_be_empty else process.max_rounds + 1)
    ready, shadows = exact(events), process.shadows
    # A silent source's events are its failures, whatever else the draw decides.
    failed = ready.view(shadows, 2, -1).sum(1)
    outcomes = torch.cat([ready, torch.cat([failed, 0 * failed], 1)])[: table.context_count]
    context = table.context(table.states(1, CPU))[:, 0]
    marks = torch.arange(table.context_count, dtype=torch.float64, device=CPU)[:, None]
    policy = TablePolicy.joint(table, Transmission.of(exact(marks < shadows)), context)
    found = evaluate_table(policy, outcomes, process, exact([1.0]))
    share = exact([1.0])
    if process.by_chance:
        _, chain = policy_chain(policy, outcomes, process)
        share = marks.new_zeros(2 * shadows).index_add_(0, chain.space.context, chain.occupancy)
    return found if tail else replace(found, tail=None), share[:shadows]
