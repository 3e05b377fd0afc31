"""The relaxed problem, in which the subchannels need only suffice on average."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import starmap
from typing import NamedTuple

import torch
from torch import Tensor

from aoitorch import stopping
from aoitorch.errors import TooLargeError
from aoitorch.evaluation.arrivals import has_diagonals
from aoitorch.model.age_process import AgeProcess
from aoitorch.model.memory import require_memory
from aoitorch.model.process import Process
from aoitorch.model.schemes import SubchannelScheme
from aoitorch.model.tensors import CPU
from aoitorch.model.uplink import Uplink
from aoitorch.solvers.certified.backup import float64_device
from aoitorch.solvers.index.age_sources import AgeSources
from aoitorch.solvers.index.any_sources import AnySources
from aoitorch.solvers.index.buffered_sources import BufferedSources
from aoitorch.solvers.index.classes import Groups, only_these, typical
from aoitorch.solvers.index.clusters import search_clusters
from aoitorch.solvers.index.dual import FIRST_STRIDE, Dual, first_dual, search_subchannels
from aoitorch.solvers.index.memory import Latest
from aoitorch.solvers.index.positions import ActionSet, Positions, interference_free
from aoitorch.solvers.index.round_sources import RoundSources
from aoitorch.solvers.index.sources import CAP_GROWTH, Response, Sources

ROUGH_TOLERANCE = 2e-3
_COARSE_TOLERANCE, _START_TOLERANCE = 1e-2, 1e-3  # to judge a cap, and to start a finer search
_MOST_TYPICAL = 24  # classes that set the multipliers, before all classes are solved
_BYTES_PER_STATE = 24  # the float32 values and occupancies that are kept, at the least
_LARGEST_CAP = 2**16
# The real system waits longer than the relaxed one, so its tables need room: the relaxed policy
# may spend only this share of its slots near the cap.
SHARE_NEAR_CAP = 1e-3
_LONGEST_PERIOD = 100  # that the first cap leaves room for; the cap then grows as needed
_CLUSTERS_FOR_ALL_CLASSES = 40
_CLOSE_STRIDE = 1.05  # the typical classes' λ is about this close to that of all classes


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The tensors of `dual` have a row for each class, and are on the solver's device."""

    bound: float  # no policy that keeps to the action set and the budgets has a lower cost
    dual: Dual
    process: Process  # with any ages cut off where the tables end
    cap: int  # slots: that age, or without ages a few times the longest wait for a turn
    cell: Tensor  # [S] where each of its states is in the flattened grid of `dual.delta_v`
    actions: ActionSet
    merit: Tensor | None  # [clusters] how well each suits the sources, if any are superposed
    power_term: float  # Σ μ × budget, over the sources that have one
    sources: Sources  # the classes' one-source problems
    listed: Positions  # those that they may take at the optimum: the solo ones, and the best others
    share: Tensor  # each listed position's share of λ
    all_shares: Tensor | None = None  # those of all the positions, if `listed` has only some

    def response(self, factor: float = 1.0) -> Response:
        """What the sources do with the same values, if each μ is `factor` times its own."""
        dual = self.dual
        multipliers = dual.mu * factor, self.share * dual.lam
        return self.sources.respond(self.listed, *multipliers, dual.delta_v, 0.0, sweeps=1)


class _Solved(NamedTuple):
    uplink: Uplink
    subchannels: int
    tolerance: float
    found: Relaxation


class _Start(NamedTuple):
    """The typical classes' dual solution for sending alone, on the grid of some age cap."""

    dual: Dual
    sources: Sources
    process: Process


_solved, _last_start = Latest[_Solved](), Latest[_Start]()


def relax(
    uplink: Uplink,
    classes: Groups,
    actions: ActionSet,
    subchannels: int,
    tolerance: float,
    device: torch.device,
    roughly: bool = False,
) -> Relaxation:
    """Solve it for the uplink's classes, within a relative `tolerance`.

    Any ages are cut off at a cap that grows until it no longer matters. That only lowers costs,
    so the bound holds for the true cap. `roughly` solves typical classes only, and proves nothing.
    """
    known = _solved.recall()
    if known and known[:2] == (uplink, subchannels) and known.tolerance <= tolerance:
        pairs = zip(_contents(known.found.actions), _contents(actions), strict=True)
        if all(starmap(torch.equal, pairs)):
            return known.found
    found = _relax(uplink, classes, actions, subchannels, tolerance, device, roughly)
    if not (roughly or stopping.is_due() or (known and known.uplink is uplink)):
        _solved.keep(_Solved(uplink, subchannels, tolerance, found))
    return found


def _contents(actions: ActionSet) -> tuple[Tensor, ...]:
    return actions.power, actions.success, actions.positions.level, actions.positions.factor


def _relax(
    uplink: Uplink,
    classes: Groups,
    actions: ActionSet,
    subchannels: int,
    tolerance: float,
    device: torch.device,
    roughly: bool,
) -> Relaxation:
    device = float64_device(device)
    own, process = only_these(uplink, classes.chosen), uplink.radio.process
    positions, cap = actions.positions, first_cap(own, classes, actions, subchannels)
    alone = positions.take(torch.arange(positions.solo, device=CPU))
    few = typical(_traits(own, actions), classes.count, _MOST_TYPICAL)
    sampled, with_clusters = len(few.count) < len(classes.count), len(positions.level) > alone.solo
    alone_start = earlier = _last_start.recall()
    found = None
    while True:
        grid, count = process.capped(cap), len(classes.count)
        sources = sources_at(own, cap, actions, classes.count).to(device)
        larger = larger_cap(process, cap, count)
        can_grow = larger > cap
        some = replace(sources.take(few.chosen.to(device)), count=few.count.to(device))
        share, merit, listed = some.cost.new_ones(alone.solo), None, alone
        all_shares = None
        dual, stride = _first_dual(some, grid, subchannels, earlier)
        # A coarse solution tells whether the cap must grow, and is a start for the fine one.
        fine = max(tolerance, _START_TOLERANCE * (with_clusters or sampled))
        coarse_first = can_grow and fine < _COARSE_TOLERANCE and not with_clusters
        for closely in [] if found else [_COARSE_TOLERANCE] * coarse_first + [fine]:
            dual = search_subchannels(some, alone, share, subchannels, dual, closely, stride)
            alone_start = earlier = _Start(dual, some, grid)
            stride = _CLOSE_STRIDE
            if grows := can_grow and _near_cap(dual) and not with_clusters:
                break
        if with_clusters:
            most = SHARE_NEAR_CAP if can_grow else 1.0
            found = search_clusters(
                some, positions, subchannels, dual, tolerance, earlier=found, most_near_cap=most
            )
            bound, mu, lam, _, response, _ = found.point
            shares = found.usage.to(device), found.near_cap.to(device)
            figures = response.delta_v, response.cost, *shares
            dual, merit = Dual(bound, mu, lam, *figures, 0.0), found.merit
            best = merit.topk(min(len(merit), _CLUSTERS_FOR_ALL_CLASSES)).indices
            numbers = positions.of_clusters(best)
            listed, share = positions.take(numbers), found.share[numbers].to(device)
            grows, all_shares = can_grow and _near_cap(dual), found.share
            earlier = _Start(dual, some, grid)
        if sampled and not (roughly or grows):
            start = _carried(dual, some, sources, few.group.to(device))
            dual = search_subchannels(
                sources, listed, share, subchannels, start, tolerance, _CLOSE_STRIDE
            )
            if found:  # the bound must cover the clusters that were left out
                nu = found.share.to(device) * dual.lam
                floor = sources.respond(positions, dual.mu, nu, dual.delta_v, tolerance / 4).floor
                bound = float(sources.count @ (floor - dual.mu * sources.budget))
                dual = dual._replace(bound=bound - subchannels * dual.lam)
            some, grows = sources, can_grow and _near_cap(dual)
        if not grows or (stopping.is_due() and (roughly or not sampled or some is sources)):
            break
        cap = larger
    assert alone_start is not None
    _last_start.keep(alone_start)
    limited = uplink.radio.limited[classes.chosen]
    limited = limited if len(some.count) == count else limited[few.chosen]
    power_term = float(some.count @ (dual.mu * some.budget * limited.to(device)))
    tables = grid, cap, sources.layout.cell.cpu(), actions, merit
    offered = some, listed, share, all_shares
    return Relaxation(max(0.0, dual.bound), dual, *tables, power_term, *offered)


def sources_at(own: Uplink, cap: int, actions: ActionSet, count: Tensor) -> Sources:
    """The one-source problems at an age cap, for an uplink with one source of each class."""
    grid = own.radio.process.capped(cap)
    require_memory(
        _BYTES_PER_STATE * len(count) * grid.count(),
        f"the index tables of {len(count)} unlike sources",
        "lower system.sources" + " or system.max_age" * (grid.max_age > 1),
    )
    return _method(grid).of(own, grid, actions, count)


def larger_cap(process: Process, cap: int, classes: int) -> int:
    """The next age cap to try, or `cap` itself if no larger one exists or fits."""
    larger = min(process.max_age, math.ceil(CAP_GROWTH * cap), _LARGEST_CAP)
    return larger if larger > cap and _fits(process.capped(larger), classes) else cap


def _first_dual(
    sources: Sources, process: Process, subchannels: int, earlier: _Start | None
) -> tuple[Dual, float]:
    """Where the search starts, and its first stride: from an earlier solution, if one fits."""
    guess = first_dual(sources, subchannels)
    if earlier is None or len(earlier.dual.mu) != len(guess.mu):
        return guess, FIRST_STRIDE
    dual, before, grid = earlier
    mu = dual.mu * before.budget / sources.budget
    delta_v, alike = guess.delta_v.contiguous(), guess.delta_v.shape[-1] == dual.delta_v.shape[-1]
    if alike and process.capped(grid.max_age).grid == grid.grid:
        cells = before.layout.cell[grid.index(process.grid.states(1, CPU))[:, 0].to(mu.device)]
        delta_v.flatten(1, 2)[:, sources.layout.cell] = dual.delta_v.flatten(1, 2)[:, cells]
    return guess._replace(mu=mu, lam=dual.lam, delta_v=delta_v), _CLOSE_STRIDE


def _carried(dual: Dual, typical: Sources, sources: Sources, group: Tensor) -> Dual:
    """A start for all classes, from the solution of each one's `group` among the typical ones."""
    scale = sources.scale / typical.scale[group]
    mu = dual.mu[group] * scale * typical.budget[group] / sources.budget
    return dual._replace(mu=mu, delta_v=dual.delta_v[group] * scale.float()[:, None, None, None])


def bound_without_interference(
    uplink: Uplink, classes: Groups, device: torch.device, method: Callable[..., Relaxation] = relax
) -> Relaxation:
    """A looser relaxation with no list of clusters: each SIC position counts as a solo one."""
    radio, scheme = uplink.radio, uplink.radio.scheme
    assert isinstance(scheme, SubchannelScheme)
    room = min(radio.sources, scheme.parts * scheme.longest_queue(radio.sources))
    actions = interference_free(only_these(uplink, classes.chosen))
    return method(uplink, classes, actions, room, ROUGH_TOLERANCE, device)


def _near_cap(dual: Dual) -> bool:
    return float(dual.near_cap.max()) > SHARE_NEAR_CAP


def _method(process: Process) -> type[Sources]:
    """The fast paths hold for this very class: a subclass may add to the state."""
    if type(process) is not AgeProcess:
        return AnySources
    if RoundSources.suits(process):
        return RoundSources
    return BufferedSources if has_diagonals(process) else AgeSources


def _fits(process: Process, classes: int) -> bool:
    return _method(process).fits(process, classes)


def first_cap(uplink: Uplink, classes: Groups, actions: ActionSet, subchannels: int) -> int:
    """A few times the longest wait that the subchannels or a budget force; refuses if too large."""
    process, positions = uplink.radio.process, actions.positions
    senders = subchannels * (2 if len(positions.level) > positions.solo else 1)
    per_delivery = (actions.power / actions.success.sum(-1)).amin(2).amin(1)
    per_delivery /= uplink.radio.spendable
    wait = max(float(classes.count.sum()) / senders, float(per_delivery.nan_to_num(0, 0).max()))
    cap, remedy = math.ceil(4 * wait) + 16, "; lower system.sources, or use fewer states"
    if process.max_age > 1:
        alike = isinstance(process, AgeProcess) and process.traffic.ages_alike
        rounds = 0 if alike else min(process.period, _LONGEST_PERIOD)
        cap = process.capped(max(cap + 3 * rounds, process.penalty.least_cap)).max_age
        remedy = (
            f", for ages up to {cap}; lower system.sources, system.max_age or system.max_rounds, "
            "or raise scheme.subchannels or system.power_db"
        )
    too_old = process.max_age > 1 and cap > _LARGEST_CAP
    if too_old or not _fits(process.capped(cap), len(classes.count)):
        raise TooLargeError(
            f"the index problem is too large: {len(classes.count)} unlike sources with "
            f"{process.capped(cap).count()} states each{remedy}"
        )
    return min(cap, _LARGEST_CAP)


def _traits(uplink: Uplink, actions: ActionSet) -> Tensor:
    """Logarithms [n, D] of what most shapes a class's demand."""
    radio, process = uplink.radio, uplink.radio.process
    power = actions.power[..., : actions.positions.solo].nan_to_num(posinf=0).amax((1, 2))
    success = actions.success.sum(-1).amax((1, 2))
    parts = [radio.weights, (radio.spendable / power).clamp(max=1), success]
    if isinstance(process, AgeProcess):
        ages = torch.arange(1.0, 40, device=CPU).double()[:, None] + 0 * power
        parts[0] = radio.weights * process.penalty.of(ages).mean(0)
        parts.append(torch.ones_like(power) * power.new_tensor(process.traffic.arrival_rate or 1.0))
    else:  # sources with unlike chains stand for each other only if there are too many
        chains = dict[Process, int]()
        each = [chains.setdefault(process.class_of(n), len(chains)) for n in range(radio.sources)]
        parts.append(1 + power.new_tensor(each))
    return torch.stack(parts, dim=1).clamp(min=1e-12).log()
