"""The certified solver under subchannels, traffic, shadowing, penalties and peak powers."""

import json
import random

import pytest
from brute_force import occupancy_optimum
from support import ROOT, SMALL, keys, uplink

from aoitorch import progress
from aoitorch.envs.batched import UplinkEnv
from aoitorch.evaluation import space
from aoitorch.evaluation.exact import evaluate_exactly
from aoitorch.evaluation.simulation import simulate
from aoitorch.model.channels.nakagami import NakagamiFading
from aoitorch.model.channels.rayleigh import RayleighFading
from aoitorch.model.scenario import Scenario
from aoitorch.model.shadowing import ShadowChain
from aoitorch.model.shadowing.markov import Markov
from aoitorch.model.tensors import CPU, exact, seeded
from aoitorch.solvers.baselines.fixed_power import best_fixed_power
from aoitorch.solvers.certified import planner
from aoitorch.solvers.certified.problem import Problem
from aoitorch.solvers.certified.solver import Certified
from aoitorch.solvers.certified.symmetry import Symmetry

REFERENCE = json.loads((ROOT / "tests/reference_costs.json").read_text())["rows"]
MARKOV = "shadowing=markov shadowing.gains_db=[-6,2] shadowing.transitions=[[0.7,0.3],[0.2,0.8]]"
ERASURE = "channel=erasure system.power_db=unlimited system.max_rounds=1"
SCHEMES = [  # each with its number of sources
    ("oma", 1),
    ("oma scheme.shares=[0.3,0.6]", 2),
    ("tdma", 2),
    ("tdma scheme.subchannels=2", 3),
    ("noma", 2),
    ("noma scheme.order=[2,1] scheme.link=threshold", 2),
    ("noma scheme.order=adaptive", 2),
    ("noma scheme.max_superposed=2 scheme.order=adaptive", 3),
    ("noma scheme.subchannels=2 scheme.max_superposed=2", 3),
    ("noma scheme.subchannels=2 scheme.order=[3,1,2]", 3),
    ("hybrid", 2),
    ("hybrid", 3),
]


def certified(overrides):
    solution = Certified().solve(uplink(overrides))
    assert solution.converged
    assert solution.best_bound <= solution.cost <= solution.best_bound * (1 + 1e-4) + 1e-8
    assert solution.performance.overspend(solution.uplink.radio) <= 1e-12
    return solution


def random_keys(seed, alike=False):
    """Small enough for the plain programme: three sources get only one of traffic and shadowing."""
    pick = random.Random(seed)
    scheme, sources = SCHEMES[seed % len(SCHEMES)]

    def each(low, high):
        values = [round(pick.uniform(low, high), 2) for _ in range(sources)]
        return values[0] if alike else str(values).replace(" ", "")

    traffic = f"traffic=bernoulli traffic.rate={each(0.2, 0.9)}"
    traffic += f" traffic.buffer={sources < 3 and pick.random() < 0.6}"
    shadowing = pick.choice([MARKOV, "shadowing=lognormal shadowing.states=2 shadowing.sigma_db=3"])
    chance = pick.choice([traffic, shadowing, "", f"{traffic} {shadowing}"][: 4 - (sources > 2)])
    channels = ["rayleigh", "nakagami"][: 2 - (sources > 2 and "tdma" not in scheme)]
    channels += [f"erasure channel.success={each(0.4, 1)}"] * scheme.startswith(("oma", "tdma"))
    cap = (
        3 if sources > 2 or (chance.count("=") > 3 and "traffic" in chance) else pick.choice([4, 5])
    )
    return " ".join(
        [
            f"scheme={scheme} system.sources={sources} {chance}",
            f"channel={pick.choice(channels)}",
            f"system.max_age={cap} system.max_rounds={1 if sources > 2 else pick.choice([1, 2])}",
            f"system.rate={pick.uniform(0.2, 0.6):.2f} system.weights={each(0.5, 3)}",
            f"system.power_db={each(0, 8) if pick.random() < 0.85 else 'unlimited'}",
            f"channel.mean_gain_db={each(-2, 2)}",
            pick.choice(["system.levels=3", "system.levels=3", "system.power_levels_db=[1,7]"]),
            pick.choice(["", f"system.peak_power_db={each(5, 10)}"]),
            pick.choice(
                [
                    "",
                    f"penalty=power penalty.exponent={each(0.5, 2)}",
                    "penalty=deadline penalty.limit=2",
                ]
            ),
        ]
    )


def check_against_the_programme(scenario):
    solution, optimum = Certified().solve(scenario.build()), occupancy_optimum(scenario)
    assert solution.converged
    assert solution.lower_bound - 1e-6 * (1 + optimum) <= optimum
    assert optimum <= solution.cost + 1e-6 * (1 + optimum)
    return solution


def check_against_simulation(policy, known, link):
    """Within twice the 95% half-width, which is about four standard errors."""
    found = simulate(policy, UplinkEnv(link, CPU), seeded(0, CPU), slots=96_000, horizon=120)
    assert abs(found.cost - known.cost) <= 2 * found.cost_margin + 2e-3 * known.cost + 1e-4
    assert abs(found.aoi - known.aoi) <= 2 * found.aoi_margin + 2e-3 * known.aoi
    assert ((found.power - known.power).abs() <= 2 * found.power_margin + 2e-3 * known.power).all()
    assert (found.peak_power <= known.peak_power * (1 + 1e-5)).all()
    return found


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: row["overrides"])
def test_reference_costs(row):
    assert certified(row["overrides"]).cost == pytest.approx(row["cost"], rel=2e-4)


@pytest.mark.parametrize("seed", range(24))
def test_the_programme_the_chain_and_the_simulator_agree(seed):
    solution = check_against_the_programme(Scenario.parse(keys(random_keys(seed))))
    link, known = solution.uplink, solution.performance
    again = evaluate_exactly(solution.policy, link)
    assert again.cost == pytest.approx(known.cost, rel=1e-6, abs=1e-9)
    assert again.peak_power.tolist() == pytest.approx(known.peak_power.tolist())
    if seed % 2 == seed // 12:
        check_against_simulation(*best_fixed_power(link), link)
    if known.settled:
        check_against_simulation(solution.policy, known, link)


@pytest.mark.parametrize(
    "case",
    [
        "scheme=oma traffic=bernoulli",
        "scheme=tdma penalty=power system.weights=[1,2] system.power_levels_db=[3,9]",
        "scheme=noma scheme.link=threshold system.peak_power_db=8",
    ],
)
def test_a_draw_that_also_decides_the_next_shadowing_state(case, monkeypatch):
    smooth, rough = NakagamiFading(3.0), RayleighFading()
    chain = ShadowChain((0.5, 2.0), ((0.7, 0.3), (0.4, 0.6)), ((rough, smooth), (smooth, rough)))
    monkeypatch.setattr(Markov, "chains", lambda *_: (chain,))
    small = "system.levels=3 system.max_age=3 system.max_rounds=2 system.rate=0.4 system.power_db=4"
    solution = check_against_the_programme(Scenario.parse(keys(f"{small} {MARKOV} {case}")))
    check_against_simulation(solution.policy, solution.performance, solution.uplink)
    check_against_simulation(*best_fixed_power(solution.uplink), solution.uplink)


@pytest.mark.parametrize("seed", [38, 39, 40, 42, 44, 46, 47])
def test_alike_sources_lose_nothing_by_sharing_their_states(seed, monkeypatch):
    monkeypatch.setattr(planner, "_FEWEST_STATES_SORTED", 0)
    scenario = Scenario.parse(keys(random_keys(seed, alike=True)))
    assert Symmetry.of(Problem.of(scenario.build()))
    found = check_against_the_programme(scenario).performance
    for figure in (found.power, found.aoi_per_source):
        assert figure.tolist() == pytest.approx([float(figure[0])] * len(figure), rel=1e-6)


@pytest.mark.parametrize(
    "difference",
    [
        "system.weights=[1,2]",
        "channel.mean_gain_db=[0,0.001]",
        "scheme.order=[1,2]",
        "system.peak_power_db=[9,20]",
        "traffic=bernoulli traffic.rate=[0.5,0.6]",
        "penalty=power penalty.exponent=[1,2]",
        "channel=nakagami channel.m=[2,3]",
    ],
)
def test_sources_that_differ_in_anything_are_not_alike(difference):
    assert Symmetry.of(Problem.of(uplink(f"{SMALL} {difference}"))) is None


def test_a_planner_drops_the_symmetry_for_unequal_budgets(monkeypatch):
    monkeypatch.setattr(planner, "_FEWEST_STATES_SORTED", 0)
    search = planner.Planner(Problem.of(uplink(SMALL)), 1e-4)
    assert search.solve(exact([1, 1])).converged
    plan = search.solve(exact([1, 10]))
    assert plan.converged
    fresh = certified(f"{SMALL} system.power_db=[0,10]")
    assert plan.performance.cost == pytest.approx(fresh.cost, rel=1e-4)


@pytest.mark.parametrize(("rate", "success"), [(0.3, 0.6), (0.8, 0.25), (1, 0.5)])
def test_always_sending_random_arrivals_has_the_closed_forms(rate, success):
    common = f"scheme=tdma system.sources=1 {ERASURE} channel.success={success} system.max_age=auto"
    for buffer, age in ((True, 1 / rate - 1 + 1 / success), (False, 1 / (rate * success))):
        link = uplink(f"{common} traffic=bernoulli traffic.rate={rate} traffic.buffer={buffer}")
        assert best_fixed_power(link)[1].aoi == pytest.approx(age + 0.5, rel=1e-6)
        assert Certified().solve(link).aoi == pytest.approx(age + 0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("failure", "limit", "age"), [(0.5, "-3.9794001", 3.2), (0.3, "-6.9897", 4.128571)]
)
def test_the_erasure_link_with_a_budget_is_the_arq_problem(failure, limit, age):
    """At R = 1 a transmission spends 1, so the budget is the share of slots with one."""
    link = f"channel=erasure channel.success={1 - failure} system.power_db={limit} system.rate=1"
    solution = certified(f"scheme=tdma system.sources=1 system.max_rounds=1 {link}")
    assert solution.aoi == pytest.approx(age + 0.5, rel=1e-4)


def test_no_optimum_is_below_the_bound_of_kadota_and_others():
    solution = certified(f"scheme=tdma {ERASURE} channel.success=[0.4,0.9] system.weights=[2,1]")
    bound = ((2 / 0.4) ** 0.5 + (1 / 0.9) ** 0.5) ** 2 / 2 + 3 / 2
    assert bound < solution.lower_bound - 3 / 2 < 1.3 * bound
    assert solution.record()["power_budget"] == [None, None]


def test_tdma_on_a_subchannel_each_is_oma():
    tdma = certified(f"{SMALL} scheme=tdma scheme.subchannels=2")
    assert tdma.cost == pytest.approx(certified(f"{SMALL} scheme=oma").cost, rel=1e-4)


@pytest.mark.parametrize("scheme", ["tdma", "oma", "oma scheme.shares=optimal"])
def test_a_deadline_that_can_always_be_met_costs_nothing(scheme):
    solution = certified(f"scheme={scheme} {ERASURE} channel.success=1 penalty=deadline")
    assert solution.cost < 1e-8
    json.dumps(solution.record(), allow_nan=False)


def test_the_cap_warning_and_the_automatic_cap_follow_the_cost():
    def cap_warnings(solution):
        return [one for one in solution.warnings if "age cap" in one]

    common = "scheme=oma system.levels=4 system.power_db=5 system.rate=1 system.max_rounds=1"
    assert not cap_warnings(certified(f"{common} system.max_age=11"))
    steep = f"{common} penalty=power penalty.exponent=5"
    capped, free = (certified(f"{steep} system.max_age={cap}") for cap in (9, "auto"))
    assert "the cost is lower" in cap_warnings(capped)[0]
    assert not cap_warnings(free)
    assert capped.cost < free.lower_bound
    assert free.cost == pytest.approx(certified(f"{steep} system.max_age=60").cost, rel=1e-4)
    late = certified(f"{common} penalty=deadline penalty.limit=2 system.max_age=4")
    assert "though not the cost" in cap_warnings(late)[0]


def test_the_cap_grows_where_chance_acts_and_the_search_reports_its_gap():
    case = (
        "system.levels=3 system.max_rounds=1 system.rate=1 traffic=bernoulli traffic.buffer=false"
    )
    heard = []
    with progress.listening(lambda *report: heard.append(report)):
        solution = certified(case)
    assert 12 < solution.policy.ages.max_age < 100
    assert heard[-1][1] == 1 and heard[-1][2] < 1e-4 < heard[1][2]


@pytest.mark.parametrize("traffic", ["rounds", "bernoulli traffic.buffer=false"])
def test_a_cap_that_does_not_fit_is_reported(traffic, monkeypatch):
    monkeypatch.setattr(space, "MOST_TRANSITIONS", 4 * 33**2)
    link = uplink(f"system.levels=3 system.max_rounds=2 system.power_db=-4 traffic={traffic}")
    solution = Certified().solve(link)
    assert solution.details["size_limited"] and not solution.converged
    assert "does not fit" in solution.warnings[0]


def test_listed_levels_that_are_louder_on_the_air_bring_a_warning():
    common = "scheme=oma system.sources=5 system.rate=0.4 system.power_db=12"
    common += " system.power_levels_db={start:-10,stop:14,step:2}"
    free, limited = certified(common), certified(f"{common} system.peak_power_db=14")
    assert free.record()["peak_power"] == pytest.approx([5 * 10**1.4] * 5)
    assert any("21.0 dB on the air" in one and "peak_power_db=14" in one for one in free.warnings)
    assert limited.record()["peak_power"] == pytest.approx([5 * 10**0.6] * 5)
    assert not any("on the air" in one for one in limited.warnings)
    assert limited.lower_bound > free.cost


@pytest.mark.parametrize("scheme", ["oma", "tdma", "noma", "hybrid", "noma scheme.subchannels=2"])
def test_neither_the_optimum_nor_fixed_power_passes_the_peak(scheme):
    solution = certified(f"{SMALL} scheme={scheme} system.peak_power_db=[4,9]")
    for found in (solution.performance, best_fixed_power(solution.uplink)[1]):
        assert (found.peak_power <= exact([10**0.4, 10**0.9]) * (1 + 1e-6)).all()
        assert (found.peak_power > 0).all()


def test_a_peak_below_every_level_leaves_silence():
    solution = certified(f"{SMALL} system.peak_power_db=[-20,20]")
    assert solution.performance.power[0] == 0
    assert solution.record()["peak_age_per_source"][0] is None
    assert any("peak_power_db" in one for one in solution.warnings)


def test_optimal_shares_keep_the_peak_and_their_bound_covers_all_shares():
    common = f"{SMALL} scheme=oma system.levels=4 system.weights=[1,4]"
    free = certified(f"{common} scheme.shares=optimal")
    loose = certified(f"{common} scheme.shares=optimal system.peak_power_db=40")
    assert loose.cost == pytest.approx(free.cost, rel=1e-4) and not loose.narrowed_bound
    common += " system.peak_power_db=8"
    tight = certified(f"{common} scheme.shares=optimal")
    assert (tight.performance.peak_power <= 10**0.8 * (1 + 1e-6)).all()
    costs = [certified(f"{common} scheme.shares=[{x},{1 - x}]").cost for x in (0.3, 0.4, 0.5, 0.6)]
    assert free.lower_bound <= tight.lower_bound <= tight.cost <= min(costs) * (1 + 1e-4)
