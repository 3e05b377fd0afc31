"""The bounds beyond the plain relaxation: by pairs, by counts, over clusters and splits."""

import random

import pytest
import torch
from support import keys, some_slow, uplink

from aoitorch import stopping
from aoitorch.api import evaluate, solve
from aoitorch.model import sic_odds
from aoitorch.model.states import all_digits
from aoitorch.model.tensors import CPU, exact
from aoitorch.solvers.certified.solver import Certified
from aoitorch.solvers.index import cluster_list, counts_bound, long_clusters, pairs, sendings
from aoitorch.solvers.index.bounds import proven_bound
from aoitorch.solvers.index.classes import classes_of, only_these
from aoitorch.solvers.index.few_sources import tighter_bound
from aoitorch.solvers.index.hybrid import without_splits
from aoitorch.solvers.index.positions import action_set_of
from aoitorch.solvers.index.relaxation import relax

MARKOV = "shadowing=markov shadowing.gains_db=[-6,2] shadowing.transitions=[[0.7,0.3],[0.2,0.8]]"


def relaxed(link):
    kinds = classes_of(link)
    own = only_these(link, kinds.chosen)
    menu = action_set_of(own, len(kinds.count))
    return kinds, own, relax(link, kinds, menu, link.radio.subchannels, 1e-4, CPU)


def drawn(seed, schemes, models):
    """Three sources, of which two or all may be alike."""
    draw = random.Random(seed)
    kinds = draw.choice([(0, 0, 0), (0, 0, 1), (0, 1, 2)])

    def each(low, high):
        values = [round(draw.uniform(low, high), 2) for _ in kinds]
        return str([values[kind] for kind in kinds]).replace(" ", "")

    return uplink(
        f"system.sources=3 system.rate={draw.uniform(0.3, 1.3):.2f} system.weights={each(0.5, 3)} "
        f"system.power_db={each(-4, 12)} channel.mean_gain_db={each(-4, 4)} system.levels=4 "
        f"system.max_rounds={draw.choice([1, 2])} system.max_age=7 "
        f"{schemes[seed % len(schemes)]} {models[seed % len(models)]} "
        + draw.choice(["", "", "system.peak_power_db=11"])
    )


MODELS = [
    "",
    "penalty=power",
    "traffic=bernoulli traffic.buffer=false",
    f"{MARKOV} system.max_rounds=1 system.max_age=5",
    "penalty=deadline penalty.limit=2",
    "traffic=periodic traffic.period=3 traffic.offset=[0,0,1]",
    "source=aoii",
    "traffic=bernoulli system.max_age=4",
    "system.power_levels_db=[0,5,10]",
]


@pytest.mark.parametrize("seed", some_slow(range(36), quick=(0, 1, 2)))
def test_the_bound_by_pairs_is_never_above_a_certified_optimum(seed, monkeypatch):
    schemes = ["scheme=tdma system.levels=7"] * 3 + ["scheme=tdma scheme.subchannels=2"]
    link = drawn(seed, schemes, MODELS)
    _, own, found = relaxed(link)
    optimum, labellings = Certified().solve(link).cost, pairs._labellings
    fine = pairs.pair_bound(own, found)
    monkeypatch.setattr(pairs, "_PROBABILITIES", (3, 2))
    monkeypatch.setattr(pairs, "_labellings", lambda *given: reversed([*labellings(*given)]))
    for bound in (fine, pairs.pair_bound(own, found)):
        assert found.bound * (1 - 1e-4) - 1e-6 <= bound <= optimum + 1e-7


@pytest.mark.parametrize(("sources", "expected"), [(3, 12.92), (10, 78.328)])
def test_the_bound_by_pairs_meets_an_independent_programme(sources, expected):
    link = uplink(
        f"scheme=tdma system.sources={sources} system.rate=1 system.levels=4 system.max_rounds=1 "
        "system.power_db=-3.0103"
    )
    assert pairs.pair_bound(*relaxed(link)[1:]) == pytest.approx(expected, rel=5e-4)


COUNTED_MODELS = [
    "system.max_rounds=3",
    *(one for one in MODELS if "shadowing" not in one),
    "system.power_db=unlimited system.max_rounds=4",
    "penalty=estimation penalty.pole=1.3",
]
COUNTED_SCHEMES = [
    "scheme=tdma system.levels=7",
    "scheme=noma scheme.max_superposed=2",
    "scheme=noma",
    "scheme=noma scheme.max_superposed=2 scheme.link=threshold",
]


@pytest.mark.parametrize("seed", some_slow(range(44), quick=(1,)))
def test_the_bound_by_counts_is_never_above_a_certified_optimum(seed, monkeypatch):
    link = drawn(seed, COUNTED_SCHEMES, COUNTED_MODELS)
    _, own, found = relaxed(link)
    optimum = Certified().solve(link).cost
    if seed % 3 == 0:  # levels are mixed, and waits and ages are cut off early
        monkeypatch.setattr(sendings, "_PROBABILITIES", 3)
        monkeypatch.setattr(counts_bound, "_REACH", 1.0)
        monkeypatch.setattr(counts_bound, "_SPARE_AGES", 2)
    bound = counts_bound.counts_bound(own, found, 1.1 * optimum)
    assert bound <= optimum + 1e-7
    assert bound > 0.9 * found.bound or not found.actions.complete


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "scheme=tdma system.levels=40",
        "scheme=tdma channel=erasure channel.success=[0.9,0.5] system.power_db=-4",
        "scheme=noma system.rate=0.4 system.weights=[1,3] system.power_db=[3,-2]",
        "scheme=noma system.rate=0.6 system.power_db=8 system.peak_power_db=9",
    ],
)
def test_counts_of_two_sources_come_just_below_the_optimum(case):
    """With so little slack, a wrong law or a forgotten action would show."""
    link = uplink(f"system.rate=1 system.levels=6 system.max_rounds=2 system.max_age=10 {case}")
    optimum = Certified().solve(link).cost
    assert 0.99 < counts_bound.counts_bound(*relaxed(link)[1:], optimum) / optimum <= 1


@pytest.mark.slow
def test_four_sources_with_rounds_have_a_bound_near_their_optimum():
    """Value iteration over all four states gives 16.85, and the relaxed bound is 15.55."""
    link = uplink("scheme=tdma system.sources=4 system.rate=1 system.levels=12")
    assert 16.7 < tighter_bound(*relaxed(link)[1:], 16.92) < 16.85


@pytest.mark.parametrize(
    "case",
    [
        "scheme=tdma scheme.subchannels=2",
        f"scheme=tdma {MARKOV}",
        "scheme=tdma harq=combining",
        "scheme=noma scheme.max_superposed=2 scheme.order=adaptive",
        "scheme=noma scheme.max_superposed=2 receiver.residual=0.1",
    ],
)
def test_counts_claim_nothing_where_their_law_does_not_hold(case):
    link = uplink(f"system.sources=3 system.levels=3 system.max_rounds=2 system.max_age=4 {case}")
    assert counts_bound.counts_bound(*relaxed(link)[1:], 10.0) == 0


def test_a_stop_ends_the_search_by_counts(monkeypatch):
    given = relaxed(uplink("scheme=tdma system.sources=3 system.levels=3 system.max_age=6"))[1:]
    with stopping.within() as stop:
        monkeypatch.setattr(counts_bound.progress, "report", lambda *_: stop.ask())
        assert tighter_bound(*given, 15.0) == 0


@pytest.mark.parametrize("seed", some_slow(range(36), quick=(0, 1)))
def test_the_bound_over_unlisted_clusters_and_splits_is_never_above_an_optimum(seed, monkeypatch):
    schemes = ["scheme=noma", "scheme=hybrid", "scheme=hybrid", "scheme.subchannels=2"]
    posed = drawn(seed, schemes, MODELS)
    if seed % 4 != 2:  # the lists lose every triple, and a level
        monkeypatch.setattr(cluster_list, "_LONGEST_CLUSTER", 2)
        monkeypatch.setattr(cluster_list, "LEVELS_KEPT", (2, 2, 2))
    link = without_splits(posed)
    kinds, _, found = relaxed(link)
    assert seed % 4 == 2 or not found.actions.complete
    bound = proven_bound(link, kinds, found, link is not posed, CPU)
    assert bound <= Certified().solve(posed).cost + 1e-7


@pytest.mark.parametrize("case", ["system.rate=0.3", "system.rate=1 system.power_db=8"])
def test_the_highest_bid_is_just_above_that_of_every_cluster_listed_in_full(case):
    link = uplink(f"system.sources=4 system.levels=6 system.max_rounds=1 {case}")
    _, own, found = relaxed(link)
    given = own, found.sources, found.dual.mu, found.response()
    layers, best = list(long_clusters._bids(*given)), 0.0
    for length in range(1, len(layers) + 1):
        level, steps = all_digits(5, length, CPU), layers[length - 1 :: -1]
        snr = torch.stack([exact(one)[level[:, k]] for k, (one, _) in enumerate(steps)], 1)
        order = torch.arange(length).expand(snr.shape)
        chance = sic_odds.stage_chances(link.radio.rate, snr, order, link.fadings[:length], "sinr")
        saving, charge = found.response().delta_v.flatten(), found.response().advantage.flatten()
        bids = (chance[..., None] * saving - charge).amax(-1) - found.dual.mu * snr
        best = max(best, float(bids.clamp(min=0).sum(1).max()))
    assert len(layers) == 4 and best <= long_clusters.highest_bid(*given) <= 1.05 * best


@pytest.mark.slow
def test_clusters_of_any_length_leave_a_tight_bound_and_no_warning():
    found = solve(keys("system.sources=10"))
    assert found.lower_bound <= found.narrowed_bound < found.cost < 1.06 * found.lower_bound
    assert not any("narrowed" in one for one in found.warnings)


@pytest.mark.slow
def test_hybrid_has_a_policy_and_a_bound_below_that_of_every_split(tmp_path):
    case = "system.sources=6 system.levels=3 system.rate=0.5 system.max_rounds=1 system.max_age=20"
    found = solve(keys(f"{case} scheme=hybrid solver=index solver.slots=20000"), tmp_path)
    splits = (uplink(f"{case} scheme=tdma scheme.subchannels={n}") for n in range(1, 7))
    least = min(relaxed(one)[2].bound for one in splits)
    assert 0.85 * least < found.lower_bound <= least < found.narrowed_bound < found.cost
    assert found.record()["scheme"] == "hybrid" and "never split" in found.warnings[0]
    again = evaluate({"run": tmp_path, "slots": 20_000, "horizon": 600})
    assert again.simulated.cost == pytest.approx(found.cost, rel=0.03)
