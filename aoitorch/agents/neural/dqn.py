"""Deep Q-learning on the Lagrangian, with a replay memory and a slowly following target network.

Q(s, a) = Σ w·Δ + β·P + C(s) − Σ over the transmitting sources of a saving that depends on the
state, the seat and the level. The first two terms are known, so a change of β acts at once and old
experience stays valid. The sum makes the best action cheap to find for any number of sources.
"""

from typing import ClassVar

import torch
from pydantic import Field
from torch import Tensor

from aoitorch.agents.base import Agent, RunPlan
from aoitorch.agents.neural.base import Neural, NeuralAgent
from aoitorch.agents.neural.boltzmann import Boltzmann
from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeState
from aoitorch.model.radio import Radio
from aoitorch.policies.seating import Decision, Offer
from aoitorch.settings import Real, Whole

_SMALLEST_BATCH = 128


class Dqn(Neural):
    """Deep Q-learning."""

    name: str = "dqn"
    refuses: ClassVar[tuple[str, ...]] = (
        "traffic",
        "shadowing",
        "penalty",
        "scheme.subchannels",
        "system.peak_power_db",
    )

    epsilon: Real = Field(default=0.2, ge=0, le=1, description="a probability, 0 to 1")
    """How often an exploring environment acts at random."""
    memory_steps: Whole = Field(default=64, ge=1, le=4096, description="a whole number, 1 to 4096")
    """The steps of every environment that the replay memory keeps."""
    target_step: Real = Field(default=0.2, gt=0, le=1, description="a number above 0, up to 1")
    """How far the target network moves towards the learned one in a step."""

    def build(self, radio: Radio, budget: RunPlan, generator: torch.Generator) -> Agent:
        return DqnAgent(self, radio, budget, generator)


class DqnAgent(NeuralAgent):
    """Half the copies explore. The rest are greedy, and the prices follow their spending."""

    learned = (*NeuralAgent.learned, "target", "memory", "steps_stored")

    def __init__(
        self, settings: Dqn, radio: Radio, budget: RunPlan, generator: torch.Generator
    ) -> None:
        super().__init__(settings, radio, budget, generator)
        self.settings, self.explorers = settings, self.copies // 2
        self.charted = slice(self.explorers, None)
        self.target = self.heads.copy_to(budget.device)
        # Round, age, entry, next round and next age.
        shape = 5, settings.memory_steps * self.copies, radio.sources
        self.memory = torch.zeros(shape, dtype=torch.int32, device=budget.device)
        self.steps_stored = 0
        self.curves = {"loss/value": 0.0}

    def explore(self, state: AgeState, done: float, generator: torch.Generator) -> Transmission:
        _, (keys, codes) = self.heads(state)
        rows, price = self.explorers * self.groups, self.price
        decision = self.seating.greedy(Offer(keys[rows:], codes), price)
        if rows:
            rule = Boltzmann(self.seating, Offer(keys[:rows], codes), price, self.temperature(done))
            drawn = rule.sample(generator, self.settings.epsilon)
            decision = Decision(*map(torch.cat, zip(drawn, decision, strict=True)))
        self._entry = decision.entry.view_as(state.age)
        return self.seating.transmission(decision)

    def improve(
        self,
        state: AgeState,
        power: Tensor,
        following: AgeState,
        done: float,
        generator: torch.Generator,
    ) -> None:
        first = self.steps_stored % self.settings.memory_steps * self.copies
        self.memory[:, first : first + self.copies] = torch.stack([*state, self._entry, *following])
        self.steps_stored += 1
        stored = min(self.steps_stored, self.settings.memory_steps) * self.copies
        batch = (max(min(_SMALLEST_BATCH, 2 * self.copies), self.copies // 2),)
        picks = torch.randint(stored, batch, generator=generator, device=generator.device)
        loss = self._loss(self.memory.index_select(1, picks))
        self.descend(loss, done)
        with torch.no_grad():
            for slow, quick in zip(self.target.parameters(), self.heads.parameters(), strict=True):
                slow.lerp_(quick, self.settings.target_step)
        self.curves = {"loss/value": loss.item()}
        self.reprice(power[self.charted], self.settings.multiplier_step)

    def _loss(self, batch: Tensor) -> Tensor:
        rounds, age, entry, next_round, next_age = batch
        silent, offer = self.target(AgeState(next_round, next_age))
        best = self.age_cost(next_age) + silent - self.seating.best_surplus(offer, self.price)
        silent, offer = self.heads(AgeState(rounds, age))
        error = silent - offer.saving(entry) - self.discount * best
        return self.centred(error).square().mean()
