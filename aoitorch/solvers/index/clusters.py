"""How a subchannel's multiplier λ is split into the ν of a cluster's positions: column generation.

At the duals of the master programme, the classes find better policies. A cluster joins the working
set when the sources would still take its positions at multipliers ν that sum to more than λ. The
same search finds the multipliers of any guarantees.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from aoitorch import progress, stopping
from aoitorch.model.tensors import exact
from aoitorch.solvers.index.dual import Dual
from aoitorch.solvers.index.master import Goal, Master, Multipliers, summing_to
from aoitorch.solvers.index.positions import Positions
from aoitorch.solvers.index.sources import RARE, Response, Sources

# The master's duals swing widely, so each round tries points this far from the best one so far
# towards them. One batch holds all, and costs little more than one.
_STEPS_TOWARDS_DUALS = (0.015, 0.06, 0.2, 0.6, 1.0)
_FEWER_STEPS, _STATES_FOR_ALL_STEPS = (0.04, 0.3), 20_000  # past that, each point costs its share
_MOST_ROUNDS = 400
_MOST_ROUNDS_FOR_A_SET = 12
_CLUSTERS_ADDED = 6
_NEGLIGIBLE = 1e-9  # of the goal: what a class's cost counts for at the least, so that it is known
_PRICING_SHARE = 0.03  # of the gap so far: the classes' policies need be no closer to their best
_ROUGH_GAP = 1e-2  # close enough to tell whether the cap is too small
IN_USE = 1e8  # a merit that only clusters in use exceed
_PLAIN = Goal()


class DualPoint(NamedTuple):
    bound: float
    mu: Tensor  # [n]
    lam: float
    nu: Tensor  # [J], which sum to at most `lam` in each cluster
    response: Response  # with values at these weights, but its cost without them
    weight: Tensor  # [n] on each class's weighted cost


class ClusterDual(NamedTuple):
    point: DualPoint  # with a bound that covers every cluster
    share: Tensor  # [J] each position's share of λ
    merit: Tensor  # [clusters] how well each suits the sources; those in use come first
    near_cap: Tensor  # [n] the share of slots with an age near the cap
    usage: Tensor  # [n] the share of slots in which each class sends
    excess: float  # of the best mix over the goal's limits


def _bids(sources: Sources, positions: Positions, point: DualPoint) -> Tensor:
    """The highest ν [J] at which some source would rather take each position than its choice."""
    saving, charge = (x.cpu().T.contiguous() for x in sources.offers(point.mu, point.response))
    if not saving.numel():
        return torch.zeros_like(positions.factor)
    size = max(1, 2**20 // saving.shape[1])
    parts = zip(positions.level.split(size), positions.factor.split(size), strict=True)
    bids = [(saving[level] * factor[:, None] - charge[level]).amax(1) for level, factor in parts]
    return torch.cat(bids).clamp(min=0)


def _tried(
    master: Master, positions: Positions, at: Multipliers, delta_v: Tensor, tolerance: float
) -> tuple[DualPoint, Response]:
    """The best of T sets of multipliers [T, ...], and the responses to all."""
    sources, goal = master.sources, master.goal
    device, classes = sources.cost.device, len(sources.count)
    mu, weight, _, nu = (part.to(device) for part in at)
    batch = sources.take(torch.arange(mu.numel(), device=device) % classes)
    owed, factor = (mu - goal.by_power) * sources.budget, weight
    if goal.limit is not None:
        highest = sources.cost.amax(1).maximum(sources.unit)
        factor = weight.maximum(_NEGLIGIBLE * goal.scale / highest / sources.count.sum())
        owed += (weight - goal.by_cost) * goal.limit.to(device).nan_to_num(posinf=0)
        owed += (factor - weight) * highest
        batch = replace(batch, cost=batch.cost * factor.view(-1, 1))
    each, delta_v = nu.repeat_interleave(classes, 0), delta_v.repeat(len(mu), 1, 1, 1)
    found = batch.respond(positions, mu.flatten(), each, delta_v, tolerance)
    found = found._replace(cost=found.cost / factor.flatten())
    values = (found.floor.view(-1, classes) - owed) @ sources.count
    bounds = values.cpu() - master.subchannels * at.lam[:, 0]
    best = int(bounds.argmax())
    response = Response(*(part[best * classes : (best + 1) * classes] for part in found))
    chosen = mu[best], float(at.lam[best]), at.nu[best], response, weight[best]
    return DualPoint(float(bounds[best]), *chosen), found


def search_clusters(
    sources: Sources,
    positions: Positions,
    subchannels: int,
    start: Dual,
    tolerance: float,
    goal: Goal = _PLAIN,
    earlier: ClusterDual | None = None,
    most_near_cap: float = 1.0,
) -> ClusterDual:
    """The relaxed optimum over all the clusters, from a guess for sources that send alone.

    The guess may instead be from an `earlier` search, whose clusters and shares then come with it.
    If a class spends over `most_near_cap` of its slots near the cap, a rough solution will do.
    """
    master, gap = Master(sources, positions, subchannels, goal), 0.0

    def tried(own: Positions, at: Multipliers, delta_v: Tensor) -> tuple[DualPoint, Response]:
        return _tried(master, own, at, delta_v, max(tolerance / 10, min(gap, 1) * _PRICING_SHARE))

    def at(point: DualPoint | Dual, nu: Tensor) -> Multipliers:
        weight = torch.ones_like(point.mu) if point.weight is None else point.weight
        return Multipliers(point.mu[None].cpu(), weight[None].cpu(), exact([[point.lam]]), nu[None])

    def gap_to(bound: float, value: float) -> float:
        return (value - max(bound, 0.0)) / (abs(value) + 1e-12 + _NEGLIGIBLE * goal.scale)

    nu = exact([start.lam] * positions.solo)
    if earlier is not None:
        master.admit((earlier.merit > IN_USE).nonzero()[:, 0])
        nu = earlier.share[master.listed] * start.lam
    centre, found = tried(positions.take(master.listed), at(start, nu), start.delta_v)
    master.add(found)
    large = start.delta_v.numel() > _STATES_FOR_ALL_STEPS and goal.limit is None
    steps = exact(_FEWER_STEPS if large else _STEPS_TOWARDS_DUALS)[:, None]
    proven, rounds = None, 0
    while True:
        # Every cluster gets its ν: the working set's own, or else λ split in proportion to bids.
        bids = _bids(sources, positions, centre)
        nu = summing_to(positions, bids, centre.lam).index_copy_(0, master.listed, centre.nu)
        whole, _ = tried(positions, at(centre, nu), centre.response.delta_v)
        proven = whole if proven is None or whole.bound > proven.bound else proven
        gap = gap_to(proven.bound, master.solve()[0])
        progress.report("Solving the relaxation", rounds / (rounds + 30))
        excess = positions.by_cluster(bids) - centre.lam
        rough = gap <= _ROUGH_GAP and master.mixed_near_cap.max() > most_near_cap
        if gap <= tolerance or rough or rounds >= _MOST_ROUNDS or stopping.is_due():
            break
        wanted = positions.by_cluster((sources.count @ whole.response.usage).cpu())
        wanted[master.clusters], wanted[: positions.solo] = 0, 0
        outside = excess.index_fill(0, master.clusters, 0)
        outside[: positions.solo] = 0
        for merit in (outside, wanted):
            top, clusters = merit.topk(min(_CLUSTERS_ADDED, len(merit)))
            master.admit(clusters[top > 0])
        own = positions.take(master.listed)
        centre, found = tried(own, at(centre, nu[master.listed]), centre.response.delta_v)
        master.add(found)
        aim = max(tolerance / 2, gap / 10)
        for _ in range(_MOST_ROUNDS_FOR_A_SET):
            rounds += 1
            value, duals = master.solve()
            gap = gap_to(centre.bound, value)
            if gap <= aim or stopping.is_due():
                break
            ends = zip(at(centre, centre.nu), duals, strict=True)
            between = Multipliers(*(torch.lerp(exact(a), b, steps) for a, b in ends))
            best, found = tried(own, between, centre.response.delta_v)
            centre = best if best.bound > centre.bound else centre
            master.add(found)
    merit = excess / (centre.lam + 1e-300) - 1
    merit[master.clusters] += torch.where(master.rates > RARE, 2 * IN_USE * (1 + master.rates), 0.0)
    share = summing_to(positions, proven.nu / max(proven.lam, 1e-300), 1.0)
    mixed = master.mixed_near_cap, master.mixed_usage, master.excess
    return ClusterDual(proven, share, merit, *mixed)
