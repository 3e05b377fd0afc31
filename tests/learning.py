"""Runs an agent without the references and the files that `train` adds."""

from support import SMALL, keys, uplink

from aoitorch.agents.base import Learner
from aoitorch.agents.loop import Trainer, Training
from aoitorch.evaluation.simulation import assess
from aoitorch.model.tensors import CPU, exact
from aoitorch.runs.train import TrainConfig
from aoitorch.solvers.certified.solver import Certified


def configured(overrides):
    return TrainConfig.parse(keys(f"{SMALL} {overrides}"))


def start(overrides, link=None):
    config = configured(overrides)
    return Trainer(link or config.build(), config.agent, config.train, config.seed, CPU)


def trainer(overrides, slots, seed=0, planned=None):
    """Unlike `start`, on the model's defaults rather than `SMALL`."""
    found = keys(overrides)
    learner = Learner.parse(found.pop("agent"))
    scenario = " ".join(one for one in overrides.split() if not one.startswith("agent"))
    return Trainer(uplink(scenario), learner, Training(slots=slots), seed, CPU, planned)


def finish(trainer):
    while not trainer.done:
        trainer.step()
    return trainer


def gap_and_overspend(trainer, overrides, change_db=0.0):
    truth = configured(overrides).build().with_gain_change(exact(change_db))
    found = assess(trainer.agent.freeze()[0], truth)
    optimum = Certified(tolerance=1e-3).solve(truth).cost
    return found.cost / optimum - 1, found.overspend(truth.radio)
