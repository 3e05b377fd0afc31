"""The plain evaluation of a one-source policy, for any process: one linear system on all states.

A phase is a shadowing state, and a layer is all the rest of a state. The system is that of
`evaluation.chain`: (I − P + 1·startᵀ)V = cost, in which start·V is the long-run cost.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from aoitorch.errors import TooLargeError
from aoitorch.evaluation.space import RESTART, kronecker_matrix
from aoitorch.mdp.phases import IDLE, reached
from aoitorch.model.process import Matrix, Process
from aoitorch.model.tensors import CPU, exact
from aoitorch.model.uplink import Uplink
from aoitorch.policies.clusters import BARRED
from aoitorch.solvers.index.positions import ActionSet
from aoitorch.solvers.index.sources import Evaluation, Layout, Sources, ends_of, near_cap

_ENTRIES_AT_ONCE = 2**22
_MOST_ENTRIES = 30_000_000  # transitions over all classes
_MOST_WORK = 2e10  # states³ over all classes, or its like: about half a second for one policy
# Against one unit of that work, sparse factors cost this for each multiplication and each state.
_SPARSE_PRODUCT, _SPARSE_STATE = 30, 30_000
_FIRST_TRIAL, _TRIAL_GROWTH = 512, 1.5  # in states, of the factorisations that measure the work
_ROUNDING = 2e-15  # of a value; those of a multichain policy are as large as 1/RESTART


class Transitions(NamedTuple):
    """The T possible transitions, and D distinct laws on them. States are numbered as cells."""

    origin: Tensor  # [T]
    event: Tensor  # [T] the origin × E + the event
    target: Tensor  # [T]
    probability: Tensor  # [D, T] given the event; 0 from a state that no policy reaches
    reached: Tensor  # [D, S] bool
    start: Tensor  # [D, Q] of the first layer, which is where a source starts
    room: Tensor  # [D, A] as a state has it
    context: Tensor  # [D, A] likewise
    age: Tensor  # [A]


@dataclass(frozen=True, eq=False)
class AnySources(Sources):
    transitions: Transitions
    law: Tensor  # [n] each class's row of `transitions.probability`
    units: Tensor  # [n, Q, C, U] 1 at the units that a level takes
    outcomes: int
    dense: bool  # whether dense factors are the quicker

    @classmethod
    def of(cls, uplink: Uplink, process: Process, actions: ActionSet, count: Tensor) -> Self:
        radio, size, layers = uplink.radio, process.count(), process.count() // process.shadows
        cell = torch.arange(size, device=CPU).view(layers, -1).T.flatten()
        seen: dict[Process, int] = {}
        rows = [seen.setdefault(process.class_of(n), len(seen)) for n in range(radio.sources)]
        transitions, law = _transitions([*seen], cell), torch.tensor(rows, device=CPU)
        most = min(size**3, _MOST_WORK / radio.sources)
        dense = _sparse_work(transitions, most) > most
        if dense and size**3 > most:
            raise TooLargeError(
                f"the index problem is too large: {radio.sources} unlike sources with {size} "
                "closely linked states each; use fewer states in the source or the shadowing, or "
                "make more sources alike"
            )
        own = process.own_states(radio.sources).take(slice(layers))
        cost, near = process.cost(own, torch.float64), near_cap(own.age[:, 0])
        can_send = own.can_send.any(1, keepdim=True).expand(-1, process.shadows)
        layout = Layout(cell, can_send, near)
        taken = process.units_by_row(actions.power.nan_to_num(posinf=0)).clamp(min=1)
        units = exact(torch.nn.functional.one_hot(taken - 1, process.units))
        success = actions.success[..., None, :] if actions.combined is None else actions.combined
        success = (success[..., None, :] * units[..., None, :, None]).flatten(3)
        ends = torch.stack([ends_of(one, 0) for one in seen])[law]
        links = exact(count), radio.budgets, actions.power, success, ends
        unit = radio.weights * process.cost_scale
        costs = (cost * radio.weights).T, unit, unit
        return cls(layout, *links, *costs, transitions, law, units, process.outcome_count, dense)

    @staticmethod
    def fits(process: Process, classes: int) -> bool:
        entries = math.prod(x if isinstance(x, int) else x.size for x in process.exogenous(0))
        entries *= process.count() * process.event_count(1) / process.post_count()
        columns = process.event_count(1) * process.gain_contexts
        return bool(classes * max(entries, process.count() * columns) <= _MOST_ENTRIES)

    @property
    def attempts(self) -> Tensor:
        return self.units if self.outcomes > 2 else super().attempts

    def first_guess(self, wait: int) -> tuple[Tensor, Tensor]:
        """A delivery saves the present cost for about as long again; without ages, nothing."""
        age, least = self.transitions.age, self.cost.amin(1, keepdim=True)
        saved = ((self.cost - least) * (age - 1))[..., None, None]
        delta_v = saved.expand(-1, -1, self.ends.shape[1], self.success.shape[-1])
        waited = (self.cost * (age <= wait)).amax(1)
        cost = self.silent_cost().minimum(waited) + self.unit
        return cost, torch.nn.functional.pad(delta_v, (0, self.attempts.shape[-1]))

    def _own(self, delta_v: Tensor) -> Tensor:
        (ends, units), moves = (one.shape[-1] for one in (self.ends, self.units)), self.transitions
        gained, attempt = delta_v.tensor_split([self.success.shape[-1]], -1)
        gained = gained.unflatten(-1, (-1, units, ends))
        paid = torch.arange(units, device=delta_v.device) < moves.room[self.law][..., None, None]
        contexts = torch.arange(gained.shape[3], device=delta_v.device)
        own = contexts == moves.context[self.law][..., None, None]
        gained = (gained * (own[..., None] & paid[..., None, :])[..., None]).flatten(3)
        return torch.cat([gained, attempt.where(paid, BARRED)], -1) if attempt.numel() else gained

    def silent_cost(self) -> Tensor:
        costs, step = [], max(1, self._batch)
        for some in (self.take(slice(n, n + step)) for n in range(0, len(self.law), step)):
            cost, ends = some.cost[..., None].expand(-1, -1, some.ends.shape[1]), some.ends[:, None]
            sent, won = (
                x.new_zeros(*cost.shape, x.shape[-1]) for x in (self.attempts, self.success)
            )
            costs.append(_Chain(some, sent, won, ends, cost).gain)
        return torch.cat(costs).clamp(min=0)

    def _evaluate(self, sent: Tensor, won: Tensor, ends: Tensor, cost: Tensor) -> Evaluation:
        return _Chain(self, sent, won, ends, cost)

    @property
    def _batch(self) -> int:
        matrix = self.dense * len(self.layout.cell) ** 2
        return _ENTRIES_AT_ONCE // max(matrix, len(self.transitions.origin))


def _transitions(processes: list[Process], cell: Tensor) -> Transitions:
    from scipy import sparse  # slow to import

    first, size = processes[0], len(cell)
    successors, events = first.successors(1, CPU).flatten().numpy(), first.event_count(1)
    layers = [one.states(1, CPU).take((slice(size // first.shadows), 0)) for one in processes]

    def law(process: Process) -> Matrix:
        """[S × E, S], with no entry for an event that cannot happen."""
        step = kronecker_matrix(process.exogenous(0))
        ends = ends_of(process, 0).repeat_interleave(size // process.shadows, 0)
        possible = exact(ends > 0).repeat(1, process.outcome_count).flatten().numpy()
        return sparse.diags_array(possible) @ step[successors]

    laws = [law(one) for one in processes]
    row, column = sum(laws[1:], laws[0]).nonzero()
    probability = np.stack([one[row, column] for one in laws])
    origin, event = np.divmod(row, events)
    starts = torch.stack([one.start(0) for one in processes])
    graphs = ((own[own > 0], (origin[own > 0], column[own > 0])) for own in probability)
    pairs = zip(graphs, starts.numpy(), strict=True)
    met = np.stack([reached(sparse.csr_array(x, (size, size)), y.nonzero()[0]) for x, y in pairs])
    used = (probability := probability * met[:, origin]).any(0)
    origin, event, column, probability = (
        origin[used],
        event[used],
        column[used],
        probability[:, used],
    )
    return Transitions(
        cell[origin],
        cell[origin] * events + torch.as_tensor(event, device=CPU),
        cell[column],
        exact(probability),
        torch.as_tensor(met, device=CPU)[:, cell.argsort()],
        starts.view(len(starts), first.shadows, -1)[..., 0],
        torch.stack([one.room for one in layers]),
        torch.stack([one.context for one in layers]),
        layers[0].age,
    )


def _sparse_work(transitions: Transitions, most: float) -> float:
    """The work of one class's sparse factors, or anything above `most` if it is more than that.

    It is measured on ever more of the states, so that a hopeless table is soon found out.
    """
    from scipy import sparse
    from scipy.sparse import csgraph, linalg

    size, links = transitions.reached.shape[1], transitions.origin.numpy()
    if len(links) * _SPARSE_PRODUCT * len(links) / size > 9 * most:  # even with no fill
        return math.inf
    entries = np.ones(len(links)), (links, transitions.target.numpy())
    graph = sparse.csr_array(entries, (size, size))
    order = csgraph.reverse_cuthill_mckee(graph)
    matrix = (sparse.diags_array(graph.sum(1) + 1) - graph)[order][:, order].tocsc()
    tried, work = 0, float(_SPARSE_STATE * size)
    while tried < size and work <= most:
        tried = min(size, max(_FIRST_TRIAL, int(tried * _TRIAL_GROWTH)))
        factors = linalg.splu(matrix[:tried, :tried])
        products = np.diff(factors.L.indptr) @ np.bincount(factors.U.indices).astype(float)
        work = _SPARSE_STATE * size + _SPARSE_PRODUCT * products
    return work


class _Chain:
    def __init__(
        self, sources: AnySources, sent: Tensor, won: Tensor, ends: Tensor, cost: Tensor
    ) -> None:
        self._sources, self._ends, moves = sources, ends, sources.transitions
        self._law = moves.probability[sources.law]
        won = won.unflatten(-1, (-1, sources.units.shape[-1], ends.shape[-1]))
        own = moves.context[sources.law].long()[..., None, None, None, None]
        won = won.take_along_dim(own, 3)[:, :, :, 0]  # [n, A, P, U, W]
        if sources.outcomes > 2:
            won = torch.stack([won, ends[..., None, :] * sent[..., None] - won], 4).flatten(3, 4)
        events = torch.cat([ends[..., None, :] - won.sum(3, keepdim=True), won], 3)
        entries = self._law * (events.flatten(1) * (RESTART - 1))[:, moves.event]
        start = moves.start[sources.law]
        self._start = torch.nn.functional.pad(start, (0, cost[0].numel() - start.shape[1]))
        self._solve = (_dense if sources.dense else _sparse)(moves, entries, start)
        self._values = self._solve(cost.flatten(1), False).view(cost.shape)
        self.gain = (start * self._values[:, 0]).sum(1)

    def lookahead(self) -> tuple[Tensor, Tensor]:
        sources, values, moves = self._sources, self._values, self._sources.transitions
        after = values.new_zeros(*values.shape, sources.outcomes, self._ends.shape[-1])
        after.flatten(1).index_add_(1, moves.event, self._law * values.flatten(1)[:, moves.target])
        idle, decoded = after[..., IDLE, :], after[..., 1::2, :]
        failed = after[..., 2::2, :] if sources.outcomes > 2 else idle[..., None, :]
        delta_v = (failed - decoded).flatten(3)
        delta_v = delta_v.repeat(1, 1, 1, sources.success.shape[-1] // delta_v.shape[-1])
        if sources.outcomes > 2:
            attempt = (self._ends[..., None, :] * (idle[..., None, :] - failed)).sum(-1)
            delta_v = torch.cat([delta_v, attempt], -1)
        delta_v = sources._own(delta_v)
        drift = (self._ends * idle).sum(-1) - values - _ROUNDING * after.abs().amax((3, 4))
        return drift.where(moves.reached[sources.law].view(values.shape), torch.inf), delta_v

    def occupancy(self) -> Tensor:
        shares = self._solve(self._start, True).clamp(min=0)
        return (shares / shares.sum(1, keepdim=True)).view(self._values.shape)


Solve = Callable[[Tensor, bool], Tensor]  # for right sides [n, S], and whether to transpose


def _dense(moves: Transitions, entries: Tensor, start: Tensor) -> Solve:
    """Factorises I + 1·startᵀ + the matrices with these entries [n, T]."""
    size = moves.reached.shape[1]
    matrix = entries.new_zeros(len(entries), size, size)
    matrix.flatten(1).index_add_(1, moves.origin * size + moves.target, entries)
    matrix.diagonal(dim1=1, dim2=2).add_(1)
    matrix[..., : start.shape[1]] += start[:, None]
    factors, pivots = torch.linalg.lu_factor(matrix)

    def solve(right: Tensor, transposed: bool) -> Tensor:
        found: Tensor = torch.linalg.lu_solve(factors, pivots, right[..., None], adjoint=transposed)
        return found[..., 0]

    return solve


def _sparse(moves: Transitions, entries: Tensor, start: Tensor) -> Solve:
    """The same on the CPU, with all classes as the blocks of one matrix."""
    from scipy import sparse
    from scipy.sparse import linalg

    (classes, shadows), size = start.shape, moves.reached.shape[1]
    state, first = np.arange(size), np.arange(classes)[:, None] * size
    row = np.concatenate([moves.origin.cpu(), state.repeat(shadows)]) + first
    column = np.concatenate([moves.target.cpu(), np.tile(state[:shadows], size)]) + first
    values = torch.cat([entries, start.repeat(1, size)], 1).cpu().numpy()
    cells = row.ravel(), column.ravel()
    matrix = sparse.csc_array((values.ravel(), cells), (classes * size,) * 2)
    factors = linalg.splu(matrix + sparse.eye_array(classes * size, format="csc"))

    def solve(right: Tensor, transposed: bool) -> Tensor:
        found = factors.solve(right.cpu().numpy().ravel(), "T" if transposed else "N")
        return exact(found).view(right.shape).to(right.device)

    return solve
