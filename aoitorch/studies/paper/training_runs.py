"""A training run, watched more closely than `train` does: by replica, and by action taken."""

from collections import Counter

import torch
from pydantic import BaseModel
from torch import Tensor

from aoitorch.agents.loop import Trainer, derived_seed
from aoitorch.envs.batched import UplinkEnv
from aoitorch.evaluation.action_maps import levels_of
from aoitorch.evaluation.entry import Entry
from aoitorch.evaluation.simulation import assess
from aoitorch.model.action import Transmission
from aoitorch.model.ages import SLOT_AGE_OFFSET, AgeState
from aoitorch.model.tensors import exact
from aoitorch.reporting.policy_maps import Selections
from aoitorch.runs.config import pick_device
from aoitorch.runs.train import TrainConfig
from aoitorch.studies.cache import Cache
from aoitorch.studies.evaluator import SOLVER_CODE, entry_of, identity

WINDOWS = {"start": (0.0, 0.02), "during": (0.1, 0.3), "end": (0.8, 1.0)}  # shares of a run
_CODE = (*SOLVER_CODE, "agents", "studies/paper/training_runs.py")
_MARKS = 300
_COPIES_WATCHED = 64


class Mark(BaseModel):
    slots: int
    aoi: list[list[float]]  # [replicas, N] mean since the start, over the agent's charted copies
    multipliers: list[list[float]]  # [replicas, N]


class Run(BaseModel):
    policies: list[Entry]  # each replica's frozen policy on the true channel
    marks: list[Mark]
    selections: dict[str, Selections]  # of source 1, by window; empty unless asked for


class _WatchedEnv(UplinkEnv):
    """Remembers its last slot."""

    last: tuple[AgeState, Transmission]

    def step(
        self, state: AgeState, action: Transmission, generator: torch.Generator
    ) -> tuple[AgeState, Tensor]:
        self.last = state, action
        return super().step(state, action, generator)


def watched_run(config: TrainConfig, cache: Cache, selections: bool = False) -> Run:
    return cache.get(Run, [identity(config), selections], _CODE, lambda: _run(config, selections))


def _run(config: TrainConfig, selections: bool) -> Run:
    uplink, device = config.build(), pick_device(config.device)
    trainer = Trainer(uplink, config.agent, config.train, config.seed, device)
    trainer.env = env = _WatchedEnv(uplink, device)
    agent, replicas = trainer.agent, config.train.replicas
    ages = torch.zeros_like(trainer.state.age, dtype=torch.long)
    counts: dict[str, Counter[tuple[int, int]]] = {
        name: Counter() for name in WINDOWS if selections
    }
    marks: list[Mark] = []
    while not trainer.done:
        progress = trainer.progress
        ages += trainer.state.age
        trainer.step()
        for name, count in counts.items():
            if WINDOWS[name][0] <= progress < WINDOWS[name][1]:
                count.update(_selected(*env.last, trainer))
        if trainer.step_count * _MARKS >= (len(marks) + 1) * trainer.steps or trainer.done:
            charted = exact(ages.cpu()).view(replicas, agent.copies, -1)[:, agent.charted]
            aoi = charted.mean(1) / trainer.step_count + SLOT_AGE_OFFSET
            prices = agent.multipliers.tolist()
            marks.append(Mark(slots=trainer.slots, aoi=aoi.tolist(), multipliers=prices))
    seed = derived_seed(config.seed, "score")
    scores = [assess(policy, uplink, device, seed) for policy in agent.freeze()]
    return Run(
        policies=[entry_of(config.agent.name, score, uplink) for score in scores],
        marks=marks,
        selections={
            name: Selections(
                slots=(
                    round(WINDOWS[name][0] * trainer.slots),
                    round(WINDOWS[name][1] * trainer.slots),
                ),
                idle=agent.radio.levels,
                counts=[(*cell, times) for cell, times in sorted(count.items())],
            )
            for name, count in counts.items()
        },
    )


def _selected(state: AgeState, action: Transmission, trainer: Trainer) -> list[tuple[int, int]]:
    """Source 1's state M(Δ − 1) + m and its level, from 1, in some of the charted copies."""
    radio, charted = trainer.agent.radio, range(trainer.agent.copies)[trainer.agent.charted]
    sample = slice(charted.start, min(charted.stop, charted.start + _COPIES_WATCHED))
    number = radio.ages.max_rounds * (state.age[sample, 0] - 1) + state.round[sample, 0]
    level = levels_of(action.take(sample), radio)[:, 0] + 1
    return list(zip(number.tolist(), level.tolist(), strict=True))
