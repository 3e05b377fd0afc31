"""With `meta` as the default device, any tensor made without naming its device breaks the run."""

import pytest
import torch
from support import ROOT, SMALL, keys

from aoitorch.api import EvaluateConfig, SolveConfig, TrainConfig, evaluate, solve, train

AGENTS = sorted(path.stem for path in (ROOT / "conf/agent").glob("*.yaml"))


def with_and_without_meta(work):
    with torch.device("meta"):
        found = work()
    return found, work()


@pytest.mark.parametrize(
    "case",
    [
        "scheme=oma scheme.shares=optimal channel=rician",
        "scheme=hybrid channel=nakagami",
        "scheme=noma scheme.order=adaptive system.rate=0.5",
        "scheme=tdma solver=paper",
        "scheme=noma solver=threshold system.power_levels_db={start:0,stop:9,step:3}",
    ],
)
def test_solvers_name_their_devices(case):
    first, second = with_and_without_meta(
        lambda: solve(SolveConfig.parse(keys(f"{SMALL} {case}"))).aoi
    )
    assert first == second


@pytest.mark.action_maps
@pytest.mark.parametrize("agent", AGENTS)
def test_training_and_evaluation_name_their_devices(agent, tmp_path):
    config = TrainConfig.parse(
        keys(f"{SMALL} scheme=tdma agent={agent} train.slots=300 device=cpu")
    )
    with torch.device("meta"):
        trained = train(config, tmp_path)
        again = evaluate(EvaluateConfig(run=tmp_path, slots=1000, device="cpu"))
    assert again.exact.aoi == pytest.approx(trained.score.performance.aoi)
