"""What the index solver and the ranking call proven must hold at the edges of the model too."""

from dataclasses import replace

import numpy as np
import pytest
from support import uplink

from aoitorch import stopping
from aoitorch.api import InputError
from aoitorch.envs.batched import UplinkEnv
from aoitorch.evaluation.entry import Entry
from aoitorch.evaluation.simulation import Leeway, simulate
from aoitorch.mdp import linear
from aoitorch.model.tensors import CPU, seeded
from aoitorch.solvers.baselines.randomised import Randomised
from aoitorch.solvers.baselines.scheduler import Scheduler
from aoitorch.solvers.certified.solver import Certified
from aoitorch.solvers.index import relaxation
from aoitorch.solvers.index.classes import classes_of, only_these
from aoitorch.solvers.index.lyapunov import with_lyapunov
from aoitorch.solvers.index.positions import action_set_of
from aoitorch.solvers.index.ranking import index_policy
from aoitorch.solvers.index.relaxation import bound_without_interference, relax
from aoitorch.solvers.index.solver import Index
from aoitorch.solvers.index.subchannels import SubchannelSearch
from aoitorch.studies.compare.ranking import Ranking

TINY = "system.levels=4 system.max_rounds=2 system.max_age=12"


def relaxed_of(link):
    kinds = classes_of(link)
    menu = action_set_of(only_these(link, kinds.chosen), len(kinds.count))
    assert menu.complete
    return relax(link, kinds, menu, link.radio.subchannels, 1e-4, CPU)


def bound_of(link):
    return relaxed_of(link).bound


def test_no_budget_holds_back_alike_sources_that_have_none():
    link = uplink(f"{TINY} system.rate=3 scheme.link=threshold system.power_db=unlimited")
    assert 0.97 < bound_of(link) / Certified().solve(link).cost <= 1


def test_the_bound_counts_a_level_that_decodes_only_at_the_head_of_a_queue(tmp_path):
    np.savetxt(tmp_path / "trace.csv", np.linspace(0.8, 1.2, 200))
    link = uplink(
        f"{TINY} system.rate=2 system.power_db=30 channel=trace channel.path={tmp_path}/trace.csv "
        "channel.unit=linear channel.mean_gain_db=-7 assumed=rayleigh assumed.mean_gain_db=0"
    )
    assert 0.9 < bound_of(link) / Certified().solve(link).cost <= 1 + 1e-12


def test_powers_that_overflow_leave_the_sources_at_the_cap():
    link = uplink(f"{TINY} system.sources=60 system.rate=20 scheme.subchannels=60")
    kinds = classes_of(link)
    menu = action_set_of(only_these(link, kinds.chosen), 1)
    assert relax(link, kinds, menu, 60, 1e-4, CPU).bound == pytest.approx(60 * 12.5, rel=1e-3)


def test_a_bound_for_every_count_never_rests_on_a_typical_source():
    link = uplink(
        f"{TINY} system.sources=3 system.rate=0.5 system.power_levels_db=[-3,3] "
        "channel.mean_gain_db=[0,2,4] scheme.subchannels=auto"
    )
    kinds = classes_of(link)
    proven = SubchannelSearch(link, kinds, 1e-3, CPU)._proven(1)
    assert proven == bound_without_interference(link.with_subchannels(1), kinds, CPU).bound


def test_few_slots_give_few_runs_and_not_short_ones():
    link = uplink(f"{TINY} scheme=tdma system.sources=8 system.power_db=3 system.max_age=80")
    found = Index(slots=1000).solve(link)
    assert found.cost + found.performance.cost_margin > found.lower_bound
    assert found.performance.settled and not found.converged


def test_a_cost_measured_below_the_bound_is_no_proof_of_an_optimum():
    found = Index(slots=1000).solve(uplink(f"{TINY} system.peak_power_db=-30 system.max_age=400"))
    assert found.cost < 0.9 * found.lower_bound
    assert not found.converged


def test_another_method_follows_a_failed_programme_and_the_last_gives_a_remedy(monkeypatch):
    link, run, calls = uplink(f"{TINY} system.rate=0.6"), linear.run, []
    expected = bound_of(link)

    def failing(solver):
        calls.append(solver)
        if len(calls) % 2 or hopeless:
            raise linear.LinearProgrammeError("no optimum")
        return run(solver)

    monkeypatch.setattr(linear, "run", failing)
    hopeless = False
    assert bound_of(link) == pytest.approx(expected, rel=3e-4)
    hopeless = True
    with pytest.raises(InputError, match=r"solver\.tolerance"):
        bound_of(link)


def test_the_randomised_shares_fit_however_dear_the_ages_are():
    link = uplink(
        "scheme=tdma system.levels=4 system.max_rounds=1 system.sources=2000 system.weights=1e6 "
        "system.max_age=20000 system.power_db=20 penalty=power penalty.exponent=5"
    )
    assert 0.99 < Randomised().schedule(link).performance.send_share.sum() <= 1


def entry(scheme, cost, bound, **more):
    figures = {"power": (1.0, 1.0), "power_budget": (1.0, None), "multipliers": (20.0, 0.0)}
    return Entry(scheme=scheme, policy="index", cost=cost, lower_bound=bound, **figures | more)


@pytest.mark.parametrize(
    ("more", "proven"),
    [
        ({}, True),
        ({"power": (1.008, 5.0)}, False),
        ({"warnings": ("this policy forgets its start state slowly",)}, False),
        ({"warnings": ("the simulation met too few costly slots",)}, False),
    ],
)
def test_a_lead_is_not_proven_by_overspending_or_by_a_doubtful_run(more, proven):
    best = entry("noma", 10.0, 9.9, cost_margin=0.01, **more)
    assert Ranking((best, entry("tdma", 10.2, 10.1))).proven is proven


@pytest.mark.parametrize(("bound", "claimed"), [(10.0, True), (9.0, False)])
def test_only_a_bound_shows_that_superposition_gains_nothing(bound, claimed):
    ranking = Ranking((entry("tdma", 10.0, 10.0), entry("noma", 10.3, bound, cost_margin=0.01)))
    assert ("superposition gains nothing" in ranking.verdict) is claimed


@pytest.mark.slow
def test_the_virtual_queue_does_not_hold_back_retries_when_power_is_scarce():
    found = Index().solve(
        uplink(
            "scheme=tdma system.sources=200 scheme.subchannels=16 system.levels=16 system.rate=0.1 "
            "system.max_rounds=1 system.max_age=200 system.power_db=-21"
        )
    )
    assert found.usable and found.performance.settled and abs(found.proven_gap) < 0.02


IN_TURN = "scheme=tdma system.rate=1 system.max_age=auto"
TWELVE = f"{IN_TURN} system.sources=12 system.levels=4 system.max_rounds=1 system.power_db=-6"


def test_the_worth_of_an_overdue_source_keeps_growing():
    plain = relaxed_of(uplink(TWELVE))
    before, after = (one.dual.delta_v.flatten() for one in (plain, with_lyapunov(plain, 1)))
    due = int((plain.response().advantage.flatten() > 0).nonzero()[0])
    assert after[due] == pytest.approx(float(before[due]), rel=0.05)
    assert (after.diff()[due : 2 * due] > 3 * before.diff()[due : 2 * due]).all()
    late = relaxed_of(uplink(f"{TWELVE} penalty=deadline"))
    assert with_lyapunov(late, 1).dual.delta_v.equal(late.dual.delta_v)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [TWELVE, f"{IN_TURN} system.sources=50 system.levels=16 system.power_db=-9"]
)
def test_no_baseline_beats_the_index_policy(keys):
    """Each is charged for the power that it spends, as that differs within the budgets' margin."""
    found = Index().solve(link := uplink(keys))
    ours = found.performance
    for name in ("max_weight", "max_age", "round_robin"):
        theirs = Scheduler.named(name).schedule(link).performance
        lead = ours.cost - theirs.cost + float(found.multipliers @ (ours.power - theirs.power))
        assert lead < ours.cost_margin + theirs.cost_margin, name


@pytest.mark.slow
def test_noma_does_no_worse_than_the_tdma_that_it_can_imitate():
    common = "system.sources=5 system.rate=1 system.levels=12"
    schemes = "scheme=noma scheme.max_superposed=2", "scheme=tdma"
    noma, tdma = (Index().solve(uplink(f"{common} {one}")) for one in schemes)
    assert noma.cost < tdma.cost + noma.performance.cost_margin + tdma.performance.cost_margin
    assert 0 < noma.proven_gap < 0.03


def test_clusters_that_are_carried_to_a_larger_cap_give_the_same_bound(monkeypatch):
    link = uplink(
        "system.sources=6 system.levels=4 system.rate=0.6 scheme.max_superposed=2 "
        "system.max_rounds=1 system.max_age=40 system.power_db=[-3,-3,-3,2,2,2]"
    )
    bounds = []
    for first in (4, 40):
        monkeypatch.setattr(relaxation, "first_cap", lambda *_, cap=first: cap)
        bounds.append(bound_of(link))
    assert bounds[0] == pytest.approx(bounds[1], rel=3e-4)


def test_a_request_to_stop_leaves_a_policy_and_a_valid_bound():
    link = uplink(f"{TINY} system.rate=0.6 system.weights=[1,3] system.power_db=-3")
    with stopping.within(0) as stop:
        found = Index().solve(link)
    assert stop.noticed and not found.converged
    assert 0 < found.lower_bound <= Certified().solve(link).cost
    assert found.performance.send_share.all()


def test_runs_go_on_while_a_source_seems_to_overspend_and_alike_ones_share_their_power():
    link = uplink(f"{TINY} scheme=tdma system.sources=3 system.power_db=[-3,-3,-5]")
    kinds = classes_of(link)
    relaxed = relax(link, kinds, action_set_of(only_these(link, kinds.chosen), 2), 1, 1e-3, CPU)
    policy = index_policy(link.radio, kinds, relaxed)
    policy = replace(policy, price=policy.price / 2, gain=policy.gain + 0.1)
    short, long = (
        simulate(policy, UplinkEnv(link, CPU), seeded(0, CPU), 1, 20, 64, None, leeway)
        for leeway in (None, Leeway(20, 2000, link.first_alike()))
    )
    assert long.overspend(link.radio) <= 0.01 < short.overspend(link.radio)
    assert long.power[0] == long.power[1] != long.power[2] and short.power[0] != short.power[1]
