"""The slots of `model` between two reviews, as a plain loop over its tensors' memory.

A torch call costs more than a whole slot does here. The loop knows no physics: ACKs, arrivals and
shadowing come from the environment's stock, and states move through a table of successors.
"""

from bisect import bisect_right
from typing import NamedTuple

import torch
from torch import Tensor

from aoitorch.agents.tabular.slot_loop import Memory
from aoitorch.model.process import Process
from aoitorch.model.tensors import CPU


class Lookups(NamedTuple):
    """What all tables share. S counts one source's true states, and S' those of the plans."""

    successor: Memory  # [S, 2, 2Q] by ACK, then by the stock's `moves`
    context: Memory  # [S]
    contexts: int
    planned_state: Memory  # [S] the number among the S'
    planned_states: int
    choice: Memory  # as in Behaviour
    limits: Memory  # as in Behaviour, flat
    borders: Memory  # [G, A, A] cumulative odds of each choice given the planned one, flat
    choices: int
    acks: Memory  # as in AckStock
    moves: Memory
    left: Memory


class Stream(NamedTuple):
    """The n sources of one table, over T slots."""

    table: int
    group: int
    draws: Memory  # [T, 2] uniform
    state: Memory  # [T + 1, n] the first is given, and the rest are filled in
    row: Memory  # [T] filled in
    decoded: Memory  # [T, n] filled in


def successor_table(process: Process) -> Tensor:
    """One source's next state [S, 2, 2Q], given its ACK, any arrival and its next shadowing."""
    state, found = process.states(1, CPU), []
    for ack in (0, 1):
        after = process.served(state, torch.full_like(state.age, ack))
        fresh = after._replace(round=torch.ones_like(after.age)) if process.may_be_empty else after
        for one in (after, fresh):
            for shadow in range(process.shadows):
                moved = {} if one.shadow is None else {"shadow": torch.full_like(one.age, shadow)}
                found.append(process.index(one._replace(**moved)))
    return torch.cat(found, 1).view(len(state.age), 2, -1)


def run_slots(lookups: Lookups, stream: Stream, start: int) -> int:
    """Act from slot `start` on. Returns T, or the slot whose action is out of ACKs."""
    successor, context, contexts, planned_state, planned_states, choice = lookups[:6]
    limits, borders, choices, acks, moves, left = lookups[6:]
    table, group, draws, state, taken, decoded = stream
    sources, width = range(state.shape[1]), choice.shape[1] - 1
    first_source = group * len(sources)
    for slot in range(start, len(taken)):
        joint, row = table, 0
        for n in sources:
            own = state[slot, n]
            joint = joint * planned_states + planned_state[own]
            row = row * contexts + context[own]
        first = joint * width
        planned = choice[joint, bisect_right(limits, draws[slot, 0], first, first + width) - first]
        first = (group * choices + planned) * choices
        sent = bisect_right(borders, draws[slot, 1], first, first + choices - 1) - first
        row = taken[slot] = row * choices + sent

        unused = left[row] - 1
        if unused < 0:
            return slot
        left[row] = unused
        for n in sources:
            source = first_source + n
            ack = decoded[slot, n] = acks[row, unused, source]
            state[slot + 1, n] = successor[state[slot, n], ack, moves[row, unused, source]]
    return len(taken)
