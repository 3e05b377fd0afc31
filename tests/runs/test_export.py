"""An exported table is enough to reproduce a run's figures."""

import json
import runpy
import subprocess
import sys

import numpy as np
import pytest
import table_simulator
import torch
from support import SMALL, keys, result_of

from aoitorch.api import InputError, SolveConfig, TrainConfig, solve, train
from aoitorch.model.process import Process
from aoitorch.policies.turns import HighestIndexPolicy
from aoitorch.runs.export import ExportConfig, export
from aoitorch.runs.folder import RunFolder
from aoitorch.runs.monitor import Monitor
from aoitorch.runs.store import save_policy

MIXED = "channel=mixed channel.each=[{name:rician,k_factor_db:3},{name:nakagami,m:2}]"


def solved(folder, overrides=""):
    solve(SolveConfig.parse(keys(f"{SMALL} {overrides}")), folder / "run")
    return folder / "run"


def check_by_simulation(path, result):
    # -I -S: no site-packages and no checkout, so neither torch nor aoitorch can be imported.
    line = [sys.executable, "-I", "-S", table_simulator.__file__, str(path), "30000"]
    batches = np.array(json.loads(subprocess.run(line, capture_output=True, check=True).stdout))
    expected = np.array([result["aoi"], *result["power"]])
    error = batches.std(0, ddof=1) / np.sqrt(len(batches))
    assert (np.abs(batches.mean(0) - expected) <= 4 * error + 1e-3 * expected).all()
    assert (error < 0.015 * expected).all()
    facts, table = table_simulator.read(path)
    assert [float(one) for one in facts["aoi"] + facts["power"]] == expected.tolist()
    assert sum(len(chances) for chances, _ in table.values()) == int(facts["rows"][0])
    assert all(sum(chances) == pytest.approx(1) for chances, _ in table.values())
    return facts, [action for _, actions in table.values() for action in actions]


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
    _, actions = check_by_simulation(path, result_of(folder))
    assert shares in [share for _, _, share in actions]  # the case reaches the rule it is here for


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
    ages = Process(2, 12)
    ones = torch.ones(1, 2, ages.count())
    save_policy(RunFolder(config.run).policy, HighestIndexPolicy(ages, ones, ones))
    with pytest.raises(InputError, match="has no table"):
        export(config, tmp_path / "other")
    assert not (tmp_path / "other").exists()
