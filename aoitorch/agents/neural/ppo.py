"""Proximal policy optimisation on the Lagrangian, with a critic that shares the policy's layers.

The logits are (learned saving − β·P)/temperature, so a change of β acts at once, which damps the
swings between the policy and the prices. An entropy bonus of the same temperature draws the learned
savings towards the true ones, so the greedy rule is the limit of the policy as it cools.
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
from aoitorch.policies.seating import Decision
from aoitorch.settings import Real, Whole

_MOST_CLIPPED = 0.4  # the share of a rollout's last minibatch above which learning slows down
_MOST_LOG_RATIO = 2.0  # the clipped objective leaves the ratio of a bad action unbounded


class Ppo(Neural):
    """Proximal policy optimisation."""

    name: str = "ppo"
    refuses: ClassVar[tuple[str, ...]] = (
        "traffic",
        "shadowing",
        "penalty",
        "scheme.subchannels",
        "system.peak_power_db",
    )

    rollout_steps: Whole = Field(default=8, ge=1, le=256, description="a whole number, 1 to 256")
    """The steps collected between updates."""
    epochs: Whole = Field(default=1, ge=1, le=100, description="a whole number, 1 to 100")
    """The passes over each rollout."""
    clip: Real = Field(default=0.2, gt=0, le=1, description="a number above 0, up to 1")
    """How far an update may move an action's probability ratio from 1."""
    gae_lambda: Real = Field(default=0.5, ge=0, le=1, description="a number, 0 to 1")
    """λ of the generalised advantage estimate."""

    def build(self, radio: Radio, budget: RunPlan, generator: torch.Generator) -> Agent:
        return PpoAgent(self, radio, budget, generator)


def accumulated(errors: Tensor, decay: float) -> Tensor:
    """Generalised advantage estimates: Σ_k decay^k × errors[t + k], along the first axis."""
    sums = errors.clone()
    for step in range(len(sums) - 2, -1, -1):
        sums[step] += decay * sums[step + 1]
    return sums


def clipped_cost(log_ratio: Tensor, excess: Tensor, clip: float) -> Tensor:
    """PPO's pessimistic estimate of the cost, where `excess` is minus the advantage."""
    ratio = log_ratio.clamp(max=_MOST_LOG_RATIO).exp()
    return torch.maximum(ratio * excess, ratio.clamp(1 - clip, 1 + clip) * excess).mean()


class PpoAgent(NeuralAgent):
    """The prices and the temperature stay constant during a rollout."""

    learned = (
        *NeuralAgent.learned,
        *("visited", "modes", "powers", "steps_stored", "heat", "throttle"),
    )

    def __init__(
        self, settings: Ppo, radio: Radio, budget: RunPlan, generator: torch.Generator
    ) -> None:
        super().__init__(settings, radio, budget, generator)
        self.settings, zeros = settings, self.log_price.new_zeros
        slots = settings.rollout_steps * self.copies
        self.visited = zeros(4, slots, radio.sources).long()  # round, age, ranking and entry
        self.modes, self.powers = zeros(slots, self.groups).long(), zeros(slots, radio.sources)
        self.steps_stored, self.heat = 0, settings.temperature_start
        self.throttle = 1 / int(self.seating.size.max())
        self.curves = dict.fromkeys(("loss/value", "policy/clipped_share"), 0.0)

    def scalars(self, progress: float) -> dict[str, float]:
        return super().scalars(progress) | {"policy/throttle": self.throttle}

    def explore(self, state: AgeState, done: float, generator: torch.Generator) -> Transmission:
        _, offer = self.heads(state)
        self._decision = Boltzmann(self.seating, offer, self.price, self.heat).sample(generator)
        return self.seating.transmission(self._decision)

    def improve(
        self,
        state: AgeState,
        power: Tensor,
        following: AgeState,
        done: float,
        generator: torch.Generator,
    ) -> None:
        settings, steps = self.settings, self.settings.rollout_steps
        ranking, mode, entry = (part.view(self.copies, -1) for part in self._decision)
        now = slice(self.steps_stored * self.copies, (self.steps_stored + 1) * self.copies)
        self.visited[:, now] = torch.stack([*state, ranking, entry])
        self.modes[now], self.powers[now] = mode, power
        self.steps_stored += 1
        if self.steps_stored < steps:
            return
        old = self._review(following)
        for _ in range(settings.epochs):
            order = torch.randperm(len(self.modes), generator=generator, device=generator.device)
            for picks in order.chunk(steps):
                loss = self._loss(picks, *old.index_select(1, picks).flatten(1))
                self.descend(loss, done, self.throttle)
        # A step moves the policy further the more sources transmit, and clipping alone cannot
        # hold it back.
        hasty = self.curves["policy/clipped_share"] > _MOST_CLIPPED
        self.throttle = min(1.0, max(0.1, self.throttle * (0.8 if hasty else 1.15)))
        self.reprice(self.powers, min(1.0, settings.multiplier_step * steps))
        self.steps_stored, self.heat = 0, self.temperature(done)

    def _estimates(self, picks: Tensor) -> tuple[Tensor, Tensor]:
        """The cost-to-go and the action's log probability [R] in these slots of the rollout."""
        rounds, age, ranking, entry = self.visited.index_select(1, picks)
        mode = self.modes.index_select(0, picks).flatten()
        decision = Decision(ranking.view(len(mode), -1), mode, entry.view(len(mode), -1))
        value, offer = self.heads(AgeState(rounds, age))
        rule = Boltzmann(self.seating, offer, self.price, self.heat)
        return value, rule.log_probability(decision)

    @torch.no_grad()
    def _review(self, last: AgeState) -> Tensor:
        """[3, slots, G]: both estimates, and how much more each slot cost than was expected."""
        steps = torch.arange(len(self.modes), device=self.modes.device).split(self.copies)
        values, log_probability = map(torch.stack, zip(*map(self._estimates, steps), strict=True))
        ages = torch.cat([self.visited[1, self.copies :], last.age])
        ahead = torch.cat([values[1:], self.heads(last)[0][None]]).flatten() + self.age_cost(ages)
        cost = self.seating.charge(self.price, self.powers) + self.heat * log_probability.flatten()
        errors = self.centred(cost + self.discount * ahead - values.flatten()).view_as(values)
        excess = accumulated(errors, self.discount * self.settings.gae_lambda)
        return torch.stack([values, log_probability, excess]).view(3, -1, self.groups)

    def _loss(self, picks: Tensor, old_value: Tensor, old_log: Tensor, excess: Tensor) -> Tensor:
        value, log_probability = self._estimates(picks)
        log_ratio = log_probability - old_log
        value_loss = self.centred(value - old_value - excess).square().mean()
        clipped = (log_ratio.detach().exp() - 1).abs() > self.settings.clip
        self.curves = {
            "loss/value": value_loss.item(),
            "policy/clipped_share": clipped.float().mean().item(),
        }
        # The logits are divided by the temperature: this keeps both gradients on one scale.
        return self.heat * clipped_cost(log_ratio, excess, self.settings.clip) + value_loss / 4
