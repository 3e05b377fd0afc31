"""system.max_cost and objective=power, against closed forms and a plain linear programme."""

from contextlib import suppress

import numpy as np
import pytest
import torch
from plain_model import TOP, optimum, random_class
from support import some_slow, uplink

from aoitorch import api, stopping
from aoitorch.errors import ImpossibleError, InputError, UndecidedError
from aoitorch.evaluation.exact import evaluate_exactly
from aoitorch.evaluation.simulation import simulate
from aoitorch.model.tensors import CPU, seeded
from aoitorch.policies import index
from aoitorch.solvers.auto import Auto
from aoitorch.solvers.certified.solver import Certified
from aoitorch.solvers.index.classes import classes_of, only_these
from aoitorch.solvers.index.guarantees import relax_guaranteed
from aoitorch.solvers.index.positions import action_set_of
from aoitorch.solvers.index.solver import Index

ARQ = "system.sources=1 channel=erasure system.max_rounds=1 system.power_db=unlimited"
PAIR = "scheme=noma system.levels=6 system.max_age=30"


# Ceran, Gündüz and György, arXiv 1710.04971, read backwards; and sending in every slot.
@pytest.mark.parametrize("scheme", ["oma", "tdma"])
@pytest.mark.parametrize(
    ("success", "aoi", "share"), [(0.5, 3.7, 0.4), (0.5, 4.05, 0.35), (0.5, 2.5, 1.0)]
)
def test_the_least_power_is_the_share_of_slots_that_arq_needs(scheme, success, aoi, share):
    keys = f"scheme={scheme} channel.success={success} system.max_cost={aoi} objective=power"
    found = Certified().solve(uplink(f"{ARQ} {keys}"))
    assert found.converged and found.performance.aoi <= aoi * (1 + 1e-6)
    assert float(found.performance.send_share) == pytest.approx(share, rel=1e-4)
    assert found.lower_bound <= found.value == pytest.approx(found.lower_bound, rel=1e-4)


@pytest.mark.parametrize("scheme", ["oma", "tdma"])
@pytest.mark.parametrize("objective", ["cost", "power"])
@pytest.mark.parametrize("limit", [2.0, 2.4999])
def test_an_age_below_that_of_always_sending_is_impossible(scheme, objective, limit):
    keys = f"scheme={scheme} channel.success=0.5 system.max_cost={limit} objective={objective}"
    with pytest.raises(ImpossibleError, match=r"source 1 exceeds its system\.max_cost") as caught:
        Auto().solve(uplink(f"{ARQ} {keys}"))
    assert 2.5 / limit - 1 - 2e-3 <= caught.value.excess <= 2.5 / limit - 1 + 1e-9


def guaranteed_classes(seed):
    """Two random sources, with guarantees around what they get without any."""
    rng = np.random.default_rng(seed)
    classes = [random_class(rng), random_class(rng, battery=False)]
    free = Certified().solve(api.Scenario.parse(TOP | {"classes": classes}).build())
    factors = rng.choice([0.9, 0.98, 1.1, 1.4]), rng.choice([1.05, 1.3, np.inf])
    for own, cost, factor in zip(classes, free.performance.cost_per_source, factors, strict=True):
        own["system.max_cost"] = float(cost * factor) + 1e-3 if factor < np.inf else None
    return classes


@pytest.mark.parametrize("objective", ["cost", "power"])
@pytest.mark.parametrize("seed", some_slow(range(30), quick=(0, 1, 2, 3)))
def test_random_guarantees_agree_with_a_plain_linear_programme(seed, objective):
    classes = guaranteed_classes(seed)
    link = api.Scenario.parse(TOP | {"classes": classes, "objective": objective}).build()
    if (best := optimum(classes, objective)) is None:
        with pytest.raises(ImpossibleError) as caught:
            Certified().solve(link)
        named, excess = caught.value.sources, caught.value.excess

        def loosened(factor):
            return [
                one | {"system.max_cost": one["system.max_cost"] * factor if n in named else None}
                for n, one in enumerate(classes, start=1)
            ]

        assert optimum(loosened(1 + 0.99 * excess)) is None
        assert optimum(loosened((1 + excess) * 1.005)) is not None
        return
    found = Certified().solve(link)
    assert found.converged and found.lower_bound <= best + 1e-6
    assert found.value == pytest.approx(best, rel=2e-4, abs=1e-9)
    assert evaluate_exactly(found.policy, link).violation(link.radio) <= 1e-6


@pytest.mark.slow
def test_a_slack_guarantee_changes_nothing_and_a_tight_one_has_its_multiplier():
    free, slack, tight, tighter = (
        Certified(tolerance=1e-6).solve(uplink(f"{PAIR} system.max_cost={limit}"))
        for limit in ("null", 50, "[5.09,null]", "[5.089,null]")
    )
    assert slack.cost == pytest.approx(free.cost, rel=2e-6) and tight.cost > free.cost
    slope = (tighter.cost - tight.cost) / 0.001
    assert tight.record()["cost_multipliers"] == pytest.approx([slope, 0], rel=0.1)


def test_only_the_sources_in_conflict_are_named():
    perfect = "scheme=tdma channel=erasure channel.success=1 system.power_db=unlimited"
    keys = f"{perfect} system.sources=3 system.max_rounds=1 system.max_age=8"
    with pytest.raises(ImpossibleError, match="one of sources 1, 3 exceeds") as caught:
        Auto().solve(uplink(f"{keys} system.max_cost=[1.6,20,1.6]"))
    assert caught.value.excess == pytest.approx(2 / 1.6 - 1, abs=2e-3)  # by turns, each has 2


def test_a_stopped_search_is_undecided_and_never_impossible():
    with stopping.within(0), pytest.raises(UndecidedError, match="stopped early"):
        Certified().solve(uplink(f"{PAIR} system.max_cost=[5.09,null]"))


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"objective": "power"}, "needs a guarantee"),
        ({"system.max_cost": [3, 4, 5]}, "system.max_cost lists 3 values"),
        ({"system.max_cost": 0}, "system.max_cost"),
        ({"system.max_cost": 9, "solver": "paper"}, "solver=paper does not work with system.max"),
        (
            {
                "system.max_cost": 9,
                "scheme": {"name": "oma", "shares": "optimal", "budget": "paper"},
            },
            "list the shares",
        ),
    ],
)
def test_what_cannot_be_asked_is_refused(keys, said):
    with pytest.raises(InputError, match=said):
        api.solve(keys)


OMA = "scheme=oma system.levels=4 system.max_rounds=2 system.max_age=20"


@pytest.mark.parametrize("objective", ["cost", "power"])
def test_the_best_shares_under_guarantees_beat_every_listed_pair(objective):
    common = f"{OMA} system.power_db=5 system.max_cost=[4,9] objective={objective}"
    best = Certified().solve(uplink(f"{common} scheme.shares=optimal"))
    assert best.converged and best.performance.violation(best.uplink.radio) <= 1e-6
    values, first = [], best.uplink.radio.scheme.shares[0]
    for share in (first - 0.01, first + 0.01, first + 0.04):
        with suppress(ImpossibleError):
            listed = uplink(f"{common} scheme.shares=[{share},{1 - share}]")
            values.append(Certified().solve(listed).value)
    assert best.lower_bound <= best.value <= min(values) <= 1.02 * best.value


def test_shares_that_cannot_keep_the_guarantees_say_how_near_they_come():
    def solved(factor):
        limits = f"system.max_cost=[{4 * factor},{6 * factor}]"
        return Certified().solve(uplink(f"{OMA} scheme.shares=optimal system.power_db=3 {limits}"))

    with pytest.raises(ImpossibleError) as caught:
        solved(1)
    excess = caught.value.excess
    assert caught.value.sources == (1, 2) and solved(1 + 1.03 * excess).converged
    with pytest.raises(ImpossibleError):
        solved(1 + 0.97 * excess)


@pytest.mark.slow
def test_a_baseline_that_breaks_a_guarantee_says_so():
    keys = {"scheme": "tdma", "system.levels": 6, "system.max_age": 30, "solver": "round_robin"}
    found = api.solve(keys | {"system.max_cost": [5.2, None]})
    assert not found.usable and any("breaks its guarantee" in one for one in found.warnings)


@pytest.mark.parametrize("objective", ["cost", "power"])
@pytest.mark.parametrize("seed", some_slow(range(30), quick=(0, 1, 2)))
def test_the_relaxation_never_rules_out_what_the_plain_programme_achieves(seed, objective):
    classes = guaranteed_classes(seed)
    link = api.Scenario.parse(TOP | {"classes": classes, "objective": objective}).build()
    best, groups = optimum(classes, objective), classes_of(link)
    actions = action_set_of(only_these(link, groups.chosen), 2)
    try:
        relaxed = relax_guaranteed(link, groups, actions, 1, 1e-4, CPU)
    except ImpossibleError:
        assert best is None
    else:
        assert best is None or 0.7 * best - 1e-6 <= relaxed.bound <= best + 1e-6


def test_the_relaxation_of_one_source_is_its_optimum():
    link = uplink(f"{ARQ} scheme=tdma channel.success=0.5 system.max_cost=4.05 objective=power")
    found, best = Index(slots=50_000).solve(link), Certified().solve(link)
    assert found.lower_bound == pytest.approx(best.value, rel=3e-4)
    assert found.cost_multipliers == pytest.approx(best.cost_multipliers, rel=0.05)
    assert found.value <= 1.03 * best.value and found.performance.excess(link.radio) <= 0.002
    restored = index.restore(found.policy.payload())
    torch.testing.assert_close(*(x.guarantees._tensors() for x in (restored, found.policy)))


PERFECT = {"scheme": "tdma", "channel": "erasure", "channel.success": 1, "solver": "index"}
PERFECT |= {"system.power_db": "unlimited", "system.max_rounds": 1}


def crowd(urgent):
    """Ten sources that take turns among themselves have an AoI of 6."""
    return PERFECT | {"classes": [{"count": 20}, {"count": 10, "system.max_cost": urgent}]}


def test_the_index_solver_names_the_class_that_cannot_be_served():
    with pytest.raises(ImpossibleError, match="one of sources 21 to 30 exceeds") as caught:
        api.solve(crowd(5))
    assert 6 / 5 - 1 - 0.005 <= caught.value.excess <= 6 / 5 - 1 + 1e-9


@pytest.mark.slow
def test_the_index_policy_serves_a_guaranteed_class_first():
    found = api.solve(crowd(11))  # every 20 slots, which leaves the others every 40
    assert found.lower_bound == pytest.approx(10 * 11 + 20 * 21, rel=1e-3)
    assert found.cost <= 1.02 * found.lower_bound and found.record()["guarantee_excess"] <= 0.002


def test_a_run_too_short_to_meet_a_miss_does_not_confirm_its_guarantee():
    keys = "scheme=tdma channel.success=0.9 penalty=deadline penalty.limit=8 system.max_age=12"
    link = uplink(f"{ARQ} {keys} system.max_cost=0.000001")
    policy = Certified().solve(link).policy
    found = simulate(policy, api.UplinkEnv(link, CPU), seeded(0, CPU), 1, 100, 8)
    assert found.cost == 0 and "too short to confirm" in " ".join(found.warnings(link.radio))
