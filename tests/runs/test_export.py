"""An exported table is enough to reproduce a run's figures."""

import json
import re
import runpy
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import table_simulator
import torch
from support import ROOT, SMALL, correlated_trace, keys, result_of, some_slow

from aoitorch import api
from aoitorch.api import InputError, SolveConfig, TrainConfig, solve, train
from aoitorch.compat.policies.turns import HighestIndexPolicy
from aoitorch.evaluation import calibration
from aoitorch.evaluation.trials import Trials
from aoitorch.model.age_process import AgeProcess
from aoitorch.model.tensors import CPU, seeded
from aoitorch.runs.export import ExportConfig, export
from aoitorch.runs.folder import RunFolder
from aoitorch.runs.monitor import Monitor
from aoitorch.runs.store import save_policy, write_json
from aoitorch.solvers.baselines.scheduler import Scheduler
from aoitorch.solvers.index.solver import Index

MIXED = "channel=mixed channel.each=[{name:rician,k_factor_db:3},{name:nakagami,m:2}]"


def solved(folder, overrides=""):
    solve(SolveConfig.parse(keys(f"{SMALL} {overrides}")), folder / "run")
    return folder / "run"


def undocumented(path):
    """The comment lines and columns, in any file of an export, that docs/export.md lacks."""
    page = (ROOT / "docs/export.md").read_text(encoding="utf-8")
    lines = re.findall(r"`([\w*]+)`", "".join(re.findall(r"^\|.*?\|", page, re.MULTILINE)))
    facts, rows = table_simulator.read(path)
    columns, missing = {*rows[0]}, set()
    for name, values in facts.items():
        line = re.sub(r"^class_\d+\.|\..*|_\d+$", "", name)  # an option's keys go with the option
        if line.startswith("start_"):
            columns.add(line.removeprefix("start_"))
        elif line not in lines or (line == "fading" and f"`{values[0]}" not in page):
            missing.add(name)
        if line != "fading" and values[0].endswith(".csv"):
            columns |= {*table_simulator.read(path.parent / values[0])[1][0]}
    defined = re.findall(r"`(\w+?)(?:_[nk])?`", page)
    return missing | ({re.sub(r"_\d+$", "", one) for one in columns} - {*defined})


def check_by_simulation(path, result=None, slots=30_000, precision=0.015, doubt=1e-3):
    """`doubt` is the relative error of the file's own figures, which must be `result`'s."""
    # -I -S: no site-packages and no checkout, so neither torch nor aoitorch can be imported.
    line = [sys.executable, "-I", "-S", table_simulator.__file__, str(path), str(slots)]
    batches = np.array(json.loads(subprocess.run(line, stdout=subprocess.PIPE, check=True).stdout))
    facts, rows = table_simulator.read(path)
    assert not undocumented(path)
    aoi = facts.get("aoi", [])
    expected = np.array(aoi + facts.get("cost", aoi) + facts["power"], float)
    batches = batches[:, -len(expected) :]
    error = batches.std(0, ddof=1) / np.sqrt(len(batches))
    assert (np.abs(batches.mean(0) - expected) <= 4 * error + doubt * expected).all()
    assert (error < precision * expected).all()
    assert len(rows) == int(facts["rows"][0])
    if result:
        figures = [result["aoi"]] * len(aoi) + [result["cost"], *result["power"]]
        assert expected == pytest.approx(figures, 1e-12)
    if "probability" in rows[0] and "threshold" not in rows[0]:
        states = table_simulator.grouped(rows, "source", *table_simulator.PARTS)
        assert list(states) == sorted(states)
        chances = [sum(row["probability"] for row in own) for own in states.values()]
        assert chances == pytest.approx([1] * len(states))
    return facts, rows


@pytest.mark.parametrize(
    ("overrides", "shares"),
    [
        ("system.power_db=[8,14] system.weights=[2,1] channel.mean_gain_db=[0,3]", [1, 1]),
        ("scheme.order=adaptive system.power_db=10", [1, 1]),
        ("scheme=hybrid system.power_db=10", [0.5, 0.5]),
        (f"scheme=oma scheme.shares=[0.4,0.6] system.max_age=auto {MIXED}", [0.4]),
        ("scheme=tdma system.power_db=-2 system.max_age=5 system.overflow=wrap", [0, 1]),
        (
            "system.sources=3 system.max_rounds=1 system.max_age=5 system.levels=4 "
            "system.power_db=[4,12,8] scheme.link=threshold scheme.order=[2,3,1]",
            [1, 1, 1],
        ),
    ],
)
def test_a_solved_table_gives_the_reported_figures(tmp_path, overrides, shares):
    folder = solved(tmp_path, overrides)
    path = export(ExportConfig(run=folder), tmp_path / "out")
    facts, rows = check_by_simulation(path, result_of(folder))
    assert facts["aoitorch_policy"] == ["1"]
    # The case reaches the rule that it is here for.
    assert shares in [table_simulator.cells(row, "share") for row in rows]


FEW = "system.levels=4 system.max_rounds=1 system.max_age=6"
MARKOV = "shadowing=markov shadowing.gains_db=[-5,2] shadowing.transitions=[[0.6,0.4],[0.2,0.8]]"
FITTED = "channel=trace shadowing=trace shadowing.states=3 shadowing.smoothing=0.5"
RANDOM = "traffic=bernoulli traffic.rate=[0.5,0.8]"
TABLES = {
    "arrivals": f"{FEW} scheme=hybrid {RANDOM} penalty=deadline penalty.limit=[2,3]",
    "markov": f"scheme=oma {RANDOM} traffic.buffer=false {MARKOV} penalty=power",
    "erasure": f"{FEW} scheme=tdma channel=erasure system.power_db=[-5,unlimited]",
    "fitted": f"{FEW} scheme=tdma system.sources=1 {FITTED}",
    "guarded queues": f"{FEW} system.sources=3 scheme.subchannels=2 system.rate=0.3 "
    "system.power_db=-2 system.max_age=4",
    "guarded splits": f"{FEW} scheme=hybrid system.power_db=3",
}


@pytest.mark.parametrize("case", TABLES)
def test_every_model_exports_with_its_figures(tmp_path, monkeypatch, case):
    monkeypatch.setattr("aoitorch.runs.evaluate._USUAL_SLOTS", 32_000)
    trace = correlated_trace(tmp_path / "a.csv", 500, 0.5) if case == "fitted" else ""
    config, guard = keys(f"{SMALL} {TABLES[case]} {trace}"), 1 if "guarded" in case else None
    solution = solve(config)
    path = api.export({"run": solution, "guard_slots": guard}, tmp_path)
    result, doubt = (None, 0.015) if guard else (solution.record(), 1e-3)
    facts, _ = check_by_simulation(path, result, 12_000, 0.04, doubt)
    assert facts["aoitorch_policy"] == ["2"]
    assert not guard or float(facts["cost"][0]) > 1.03 * solution.cost


MACHINE = {
    "name": "table",
    "arrays": {
        "cost": [0, 1, 5],
        "idle": [[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]],
        "failed": [[0.8, 0.2, 0], [0, 0.4, 0.6], [0, 0, 1]],
        "decoded": [[1, 0, 0], [1, 0, 0], [0.6, 0.4, 0]],
        "can_send": [0, 1, 1],
    },
}
UNLIKE = [
    {"count": 1, "traffic": {"name": "periodic", "period": 3, "offset": 1}, "harq": "combining"},
    {"count": 1, "source": MACHINE, "energy": {"name": "harvest", "capacity": 2}},
    {"count": 2, "source": {"name": "aoii", "stay": [0.6, 0.9]}},
    {"count": 2, "traffic": {"name": "bernoulli", "rate": [0.6, 0.9]}, "penalty": "estimation"},
]
BATTERY = "energy=harvest energy.capacity=3 energy.unit_db=-2 energy.rate=[0.5,0.8]"
COMBINING = "harq=combining harq.max_repeats=2 system.max_rounds=3"
INDEX = "system.sources=3 solver=index solver.slots=60000"
ALOHA = "scheme=aloha scheme.threshold=2 solver=aloha solver.slots=60000"
LATER_MODELS = {  # the keys, and any classes
    "periodic": ("scheme=tdma traffic=periodic traffic.period=[2,3] traffic.offset=[0,2]", None),
    "battery": (f"scheme=oma {BATTERY} {RANDOM}", None),
    "classes": ("scheme=oma system.rate=0.1", UNLIKE),
    "harq": (f"{COMBINING} system.power_db=6", None),
    "erasures": (f"{COMBINING} scheme=tdma channel=erasure", None),
    "receiver": ("receiver.antennas=2 receiver.residual=0.2 receiver.blocklength=10", None),
    "guarantees": (f"{INDEX} scheme=tdma system.power_db=9 system.max_cost=[3.5,5,null]", None),
    "least power": (f"{INDEX} scheme=tdma system.max_cost=[4,5,5] objective=power", None),
    "guaranteed arrivals": (
        f"{INDEX} scheme=tdma traffic=bernoulli system.max_age=40 system.max_cost=[5,7,null]",
        None,
    ),
    "index classes": ("scheme=tdma solver=index solver.slots=60000", UNLIKE),
    "index pairs": (f"{INDEX} scheme.max_superposed=2 {COMBINING} energy=harvest", None),
    "aloha": (f"{ALOHA} scheme.probability=0.5", None),
    "capture": (
        f"system.sources=4 {ALOHA} scheme.capture=true scheme.subchannels=2 "
        "scheme.probability=0.7 system.power_db=6",
        None,
    ),
}


@pytest.mark.parametrize("case", some_slow(LATER_MODELS, quick=("classes",)))
def test_every_line_and_column_is_defined_well_enough_to_simulate(tmp_path, case):
    overrides, classes = LATER_MODELS[case]
    problem = f"system.levels=4 system.max_age=9 system.rate=0.6 {overrides}"
    solution = solve(keys(problem) | {"classes": classes})
    doubt = 1e-3 if solution.record()["method"] == "exact" else 0.015
    path = api.export(solution, tmp_path)
    facts, _ = check_by_simulation(path, solution.record(), 8000, 0.06, doubt)
    if classes:  # the largest rounds are the cap, and the wait that 1 update in 10⁸ reaches
        assert facts["class_4.max_rounds"] == ["9", "8"] and facts["aoi_per_source"][1] == "none"


def check_decisions(path, policy):
    """In random states and at random debts, the file's rule sends just what the policy sends."""
    facts, rows = table_simulator.read(path)
    rule, generator = table_simulator.Index(facts, rows, path.parent), seeded(0, CPU)
    sources = [table_simulator.Source(facts, path.parent, n) for n in range(len(policy.price))]
    picks = torch.randint(policy.ages.count(), (100, len(sources)), generator=generator)
    state = api.AgeState(*(part[picks, 0] for part in policy.ages.states(1, CPU)))
    debts = torch.randn(picks.shape, generator=generator, dtype=torch.float64)
    expected = replace(policy, worth=policy.worth.double()).choose(
        state, policy.price * debts.exp()
    )
    for row, powers in enumerate(expected.power.tolist()):
        for one in sources:
            one.round, one.age, *shadow = (int(part[row, one.n]) for part in state)
            one.shadow, rule.debt[one.n] = 1 + sum(shadow), float(debts[row, one.n])
        sent = {n: power for n, power, _, _ in rule.act(sources)}
        assert [sent.get(one.n, 0) for one in sources] == powers


MANY = "system.sources=5 system.levels=4 scheme.subchannels=2 system.weights=[1,1,2,2,3]"
RULES = {
    "index": f"scheme.max_superposed=2 system.rate=0.5 {MARKOV} system.power_db=[0,9,3,6,9]",
    "guarded": "scheme=tdma traffic=bernoulli penalty=power system.peak_power_db=11",
    "guarantees": "scheme=tdma system.rate=0.5 system.max_cost=[5,5,6,6,7] objective=power",
    "oma": "scheme=tdma scheme.subchannels=5",
    "max_age": "scheme=tdma",
    "round_robin": "scheme=tdma system.power_db=15",
    "randomised": f"scheme=tdma {MARKOV}",
}


@pytest.mark.parametrize("case", RULES)
def test_rules_for_many_sources_export_with_their_figures(tmp_path, monkeypatch, case):
    """The rule must be the same, not good, so its prices are hardly calibrated."""
    for name, value in (("_STAGES", ((0.4, 10),)), ("_SHORTEST_RUN", 20), ("_CYCLES_MEASURED", 2)):
        monkeypatch.setattr(calibration, name, value)
    monkeypatch.setattr(calibration, "_MOST_COPIES", 4)
    config = SolveConfig.parse(keys(f"{SMALL} {MANY} {RULES[case]}"))
    uplink, guard = config.build(), 3 if case == "guarded" else None
    if case in ("index", "guarded", "guarantees", "oma"):
        policy = replace(Index().solve(uplink).policy, deal_by_price=case == "index")
    else:
        policy = Scheduler.named(case).schedule(uplink).policy
    if case == "oma":  # learners give each source a subchannel's worth of tables, in its own share
        config = config.replace(scheme={"name": "oma", "shares": [0.3, 0.2, 0.2, 0.15, 0.15]})
        uplink = config.build()
    horizon = 4000 if case in ("guarantees", "oma") else 500  # uncalibrated queues settle slowly
    run, found = RunFolder(tmp_path), Trials(policy, uplink, seeded(0, CPU), 32_000, horizon)
    run.save_setup(config, uplink)
    save_policy(run.policy, policy)
    write_json(run.result, found.simulated().record(uplink.radio) | {"warnings": []})
    monkeypatch.setattr("aoitorch.runs.evaluate._USUAL_SLOTS", 32_000)
    path = export({"run": tmp_path, "guard_slots": guard}, tmp_path)
    facts, _ = check_by_simulation(path, None, 6000, 0.05, 0.015)
    assert facts["layout"] == ["randomised" if case == "randomised" else "index"]
    if case in ("index", "max_age"):
        check_decisions(path, policy)
    if case == "round_robin":  # five sources share two subchannels evenly
        assert np.ptp(np.array(facts["power"], float)) < 0.01 * float(facts["power"][0])


def test_the_first_version_keeps_its_bytes(tmp_path):
    released = ROOT / "tests/fixtures/released"
    path = export({"run": released / "solve_joint"}, tmp_path)
    assert path.read_text() == (released / "export/policy.csv").read_text()


def test_a_learned_table_gives_the_reported_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(Monitor, "_log_map", lambda *_: None)  # slow, and not the subject
    config = TrainConfig.parse(keys(f"{SMALL} scheme=oma train.slots=1000 train.gain_change_db=2"))
    train(config, tmp_path / "run")
    path = export(ExportConfig(run=tmp_path / "run"), tmp_path / "out")
    facts, _ = check_by_simulation(path, result_of(tmp_path / "run"))
    assert facts["layout"] == ["per_source"]


def test_the_command_exports_a_trace_run_with_its_ties(tmp_path, monkeypatch):
    trace = tmp_path / "rssi.txt"
    np.savetxt(trace, np.random.default_rng(0).integers(-74, -68, 500), fmt="%d")
    folder = solved(tmp_path, f"channel=trace channel.path={trace} channel.unit=db")
    trace.unlink()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")  # so that the command's own setting is undone
    monkeypatch.setattr(sys, "argv", ["export", "run=run", "hydra.run.dir=la clé"])
    runpy.run_module("aoitorch.export", run_name="__main__")
    check_by_simulation(tmp_path / "la clé" / "policy.csv", result_of(folder))


def test_what_cannot_be_exported_is_refused(tmp_path):
    config = ExportConfig(run=solved(tmp_path, "scheme=tdma"))
    export(config, tmp_path / "out")
    with pytest.raises(InputError, match="already exists"):
        export(config, tmp_path / "out")
    ages = AgeProcess(2, 12)
    ones = torch.ones(1, 2, ages.count())
    save_policy(RunFolder(config.run).policy, HighestIndexPolicy(ages, ones, ones))
    with pytest.raises(InputError, match="has no table"):
        export(config, tmp_path / "other")
    assert not (tmp_path / "other").exists()
