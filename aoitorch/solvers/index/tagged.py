"""One source of each class, followed in full: its state, beside the wait that the counts see."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from aoitorch.evaluation.space import kronecker_matrix
from aoitorch.model.process import Matrix, Process
from aoitorch.model.tensors import CPU
from aoitorch.solvers.index.counts import Whole, following
from aoitorch.solvers.index.occupancy_programme import Vector

# The cost of what cannot be, in mean costs of a source. A finite one only lowers the bound.
BARRED = 1e4


class Chain(NamedTuple):
    """One class's S states."""

    cost: Vector  # [S]
    can_send: NDArray[np.bool_]  # [S]
    occurs: NDArray[np.bool_]  # [S]
    failed: Matrix  # [S, S] the law of the next state, also after silence
    decoded: Matrix


class Tagged(NamedTuple):
    """The states that have one wait. Number x is of class x mod n; a class with fewer is padded."""

    cost: Vector  # [X]
    mute: Vector  # [X] the further cost of sending
    state: Whole  # [X] its number among the states of all the chains
    following: int  # the next wait, if it is not decoded
    failed: Matrix  # [X, X′] the law of the next state, among those of that wait
    decoded: Matrix  # [X, X″] likewise, among those of wait 0


def next_states(process: Process) -> tuple[Matrix, Matrix]:
    """The laws [S, S] of one class's next state, if it is not decoded and if it is."""
    exogenous = kronecker_matrix(process.exogenous(0))
    failed, decoded = (exogenous[after] for after in process.successors(1, CPU).T.numpy())
    return failed, decoded


def chain_of(process: Process, weight: float) -> Chain:
    state = process.states(1, CPU)
    cost = weight * process.cost(state, torch.float64)[:, 0].numpy()
    can_send = np.broadcast_to(state.can_send.numpy().ravel(), cost.shape)
    return Chain(cost, can_send, process.occurring(0).numpy(), *next_states(process))


def tagged_of(chains: list[Chain], longest: int) -> list[Tagged]:
    """The states of each wait."""
    from scipy import sparse  # slow to import

    lasting = np.hstack([_lasting(chain, longest) for chain in chains])
    owner = np.repeat(np.arange(len(chains)), [len(chain.cost) for chain in chains])
    placed = []  # for each wait, which [X, ΣS] of all the classes' states each of its own is
    for kept in (row.nonzero()[0] for row in lasting):
        rank = np.arange(len(kept)) - np.searchsorted(owner[kept], owner[kept])
        shape = (rank.max(initial=0) + 1) * len(chains), len(owner)
        entries = np.ones(len(kept)), (rank * len(chains) + owner[kept], kept)
        placed.append(sparse.csr_array(entries, shape=shape))
    cost = np.concatenate([chain.cost for chain in chains])
    can_send = np.concatenate([chain.can_send for chain in chains])
    failed = sparse.block_diag([chain.failed for chain in chains], "csr")
    decoded = sparse.block_diag([chain.decoded for chain in chains], "csr")
    return [
        Tagged(
            np.where(own.sum(1) > 0, own @ cost, BARRED),
            BARRED * (1 - own @ can_send),
            (own @ np.arange(len(owner))).astype(np.int64),
            int(later),
            own @ failed @ placed[later].T,
            own @ decoded @ placed[0].T,
        )
        for own, later in zip(placed, following(longest), strict=True)
    ]


def _lasting(chain: Chain, longest: int) -> NDArray[np.bool_]:
    """Which waits and states [K, S] can occur together, other than in the first few slots.

    Each pass keeps what can follow the last, so after t slots a source is within that of pass t.
    """
    now = np.tile(chain.occurs, (longest + 1, 1))
    while True:
        reached = np.zeros(now.shape)
        np.add.at(reached, following(longest), now @ chain.failed)
        reached[0] += (now.any(0) & chain.can_send) @ chain.decoded
        if np.array_equal(later := now & (reached > 0), now):
            return now
        now = later
