"""Every run's folder has each source's figures and its distribution of ages."""

import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from support import SMALL, keys, result_of

from aoitorch import api
from aoitorch.files import write_csv
from aoitorch.runs import source_files

ALWAYS = "scheme=oma channel=erasure system.power_db=unlimited system.max_rounds=1"


def read(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def labels_of(path):
    return [node.text for node in ElementTree.parse(path).findall(".//{*}text")]


def test_always_sending_gives_a_geometric_age(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)  # too slow to import in every solve
    api.solve(keys(f"{ALWAYS} channel.success=[0.5,0.2] system.max_age=auto"), tmp_path, True)
    ages, sources = read(tmp_path / "age_distribution.csv"), read(tmp_path / "sources.csv")
    for source, success in ((1, 0.5), (2, 0.2)):
        own = ages[ages["source"] == source][:30]
        assert own["age"].tolist() == list(range(1, 31))
        assert own["share_older"] == pytest.approx((1 - success) ** own["age"], rel=1e-4)
        assert own["share"] == pytest.approx(success * (1 - success) ** (own["age"] - 1), rel=1e-4)
    assert sources["peak_age"] == pytest.approx([2, 5]) and sources["age_p99"].tolist() == [7, 21]
    assert np.isinf(sources["power_budget"]).all()
    assert {"source 2", "10⁻⁶"} <= set(labels_of(tmp_path / "age_distribution.svg"))
    assert "peak age" in capsys.readouterr().out


def test_train_and_evaluate_write_what_they_report(tmp_path):
    api.train(keys(f"{SMALL} scheme=oma train.slots=200"), tmp_path / "train")
    api.evaluate({"run": tmp_path / "train", "slots": 2000}, tmp_path / "evaluate")
    for folder in (tmp_path / "train", tmp_path / "evaluate"):
        result, ages = result_of(folder), read(folder / "age_distribution.csv")
        assert ages["share"] @ (ages["age"] + 0.5) == pytest.approx(
            result.get("exact_aoi", result["aoi"])
        )
        assert read(folder / "sources.csv")["power"].tolist() == result["power"]


def test_many_sources_get_a_short_picture_and_a_bounded_file(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(source_files, "_MOST_ROWS", 100)
    success = [0.9] * 12 + [0.3]
    config = keys(f"{ALWAYS} system.sources=13 system.max_age=40")
    config["channel"]["success"] = success
    api.solve(config, tmp_path, True)
    ages = read(tmp_path / "age_distribution.csv")
    assert len(ages) <= 113 and len(read(tmp_path / "sources.csv")) == 13
    assert np.bincount(ages["source"].astype(int), ages["share"])[1:] == pytest.approx(1)
    last = ages[ages["source"] == 13][:-1]
    assert last["age"][0] > 1 and last["share_older"] == pytest.approx(0.7 ** last["age"], rel=1e-4)
    assert "worst: source 13" in labels_of(tmp_path / "age_distribution.svg")
    assert "median" in capsys.readouterr().out


def test_text_with_commas_loads_as_the_manual_says(tmp_path):
    write_csv(path := tmp_path / "a.csv", [{"aoi": 1.5, "warnings": 'a, "b" # Δ'}] * 2)
    cells = np.loadtxt(path, str, delimiter=",", quotechar='"', comments=None, encoding="utf-8")
    assert cells[:2].tolist() == [["aoi", "warnings"], ["1.5", 'a, "b" # Δ']]
