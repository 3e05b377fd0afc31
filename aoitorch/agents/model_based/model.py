"""The model-based learner: estimate what each action does, plan on that, and repeat.

It runs on one stream of slots. Plans grow rarer as the counts grow, and start anew when the ACKs
stop agreeing with the estimate.
"""

from dataclasses import replace
from typing import ClassVar

import torch
from pydantic import Field
from torch import Tensor

from aoitorch.agents.base import Agent, Learner, RunPlan
from aoitorch.agents.model_based.behaviour import Behaviour, action_numbers, exploration_odds
from aoitorch.agents.model_based.estimation import Estimate, Estimator
from aoitorch.agents.model_based.history import History
from aoitorch.agents.tabular.layout import choose_layout
from aoitorch.errors import TooLargeError
from aoitorch.evaluation.exact import policy_chain
from aoitorch.evaluation.performance import BUDGET_MARGIN
from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeState, bit_values
from aoitorch.model.process import Process
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU, exact, lookup
from aoitorch.policies.base import Policy
from aoitorch.policies.table import TablePolicy
from aoitorch.settings import Real, Whole
from aoitorch.solvers.certified.planner import Plan, Planner
from aoitorch.solvers.certified.problem import Problem

_BLOCK = 200  # slots between two looks at the counts
_ROUGH_TOLERANCE, _ROUGH_ROUNDS = 0.03, 40  # of the plans followed while learning
_FINAL_TOLERANCE, _FINAL_ROUNDS = 1e-3, 200
_AGE_ROOM = 4  # those plans may wait this many times as long as the levels suggest
_LEAST_ALLOWANCE = 0.5
_MOST_ACTIONS = 4096
_MOST_TABLES = 1024  # each is planned for by itself
_MOST_ENTRIES_IN_ALL = 10**8


class Model(Learner):
    """Estimates the channel from one stream of ACKs, and plans on the estimate."""

    name: str = "model"
    refuses: ClassVar[tuple[str, ...]] = (
        "traffic",
        "shadowing",
        "penalty",
        "scheme.subchannels",
        "system.peak_power_db",
    )
    trains_replicas: ClassVar[bool] = True
    single_stream: ClassVar[bool] = True

    levels: Whole = Field(default=32, ge=1, le=512, description="a whole number, 1 to 512")
    """The levels planned with for a source that transmits alone; twice as many under oma."""
    joint_levels: Whole = Field(default=14, ge=0, le=512, description="a whole number, 0 to 512")
    """The levels planned with when several sources transmit."""
    max_entries: Whole = Field(
        default=30_000_000, ge=1000, le=10**10, description="a whole number, 1000 to 1e10"
    )
    """The limit on states × actions of one replica."""
    dither: Real = Field(default=0.3, ge=0, le=1, description="a probability, 0 to 1")
    """The chance of trying a power near the planned one."""
    probe: Real = Field(default=0.03, ge=0, le=0.5, description="a share, 0 to 0.5")
    """The share of each budget that goes to tries at any level."""
    replan_growth: Real = Field(default=2.0, ge=1, le=100, description="a factor, 1 to 100")
    """A new plan is made when the counts have grown by this factor."""
    change_sigmas: Real = Field(default=4.5, ge=2, description="standard deviations, 2 or more")
    """ACKs this far from the estimate mean that the channel has changed."""
    caution_sigmas: Real = Field(default=3.0, ge=0, le=10, description="standard errors, 0 to 10")
    """The room that the saved policy leaves for the error in its estimated power."""

    def default_slots(self, radio: Radio) -> int:
        return 100_000

    def build(self, radio: Radio, budget: RunPlan, generator: torch.Generator) -> Agent:
        return ModelAgent(self, radio, budget)


def power_gradient(
    policy: TablePolicy, actions: Transmission, outcomes: Tensor, ages: Process
) -> Tensor:
    """How each source's mean power [n, A, 2^n] moves with the outcome probabilities [A, 2^n].

    It is Σₛ Pr{state s, action}·h(the state after that outcome), with h the relative values of
    power. Only moves that keep each action's probabilities summing to 1 have a meaning.
    """
    numbers = action_numbers(policy, actions)
    policy, chain = policy_chain(policy, outcomes[numbers], ages)
    taken = (chain.occupancy[:, None] * policy.probability[0])[..., None]
    entries, parts = numbers[policy.choice[0]].flatten(), []
    for spent in policy.average(policy.actions.power[0]).unbind(1):
        after = chain.values(spent)[1][chain.space.successors]
        change = (taken * (after - after[:, :1])[:, None]).flatten(0, 1)
        parts.append(torch.zeros_like(outcomes).index_add_(0, entries, change))
    return torch.stack(parts)


def cautious_budgets(budgets: Tensor, doubt: Tensor, sigmas: float) -> Tensor:
    """What to plan for, so that `sigmas` standard errors more stay within the allowed overspend."""
    return budgets * ((1 + BUDGET_MARGIN) / (1 + sigmas * doubt / budgets)).clamp(max=1)


def allowance(spent: Tensor, budgets: Tensor, slots: int, ahead: float) -> Tensor:
    """The mean power for the slots `ahead` that pays back any overspend so far, within limits."""
    debt = spent - budgets * slots
    return budgets * (1 - debt / (budgets * ahead)).clamp(_LEAST_ALLOWANCE, 1)


class ModelAgent(Agent):
    """Holds T = replicas × G tables: one for each source if they are separable, else one for all.

    Only the choice of action and the counting run on the device.
    """

    learned = (
        *("counts", "slots", "history", "behaviour", "curves", "outcomes"),
        *("prices", "planned_on", "plans", "changes"),
    )
    copies = 1

    def __init__(self, settings: Model, radio: Radio, budget: RunPlan) -> None:
        self.settings, self.replicas, device = settings, budget.replicas, budget.device
        layout = choose_layout(radio, settings.levels, settings.joint_levels, settings.max_entries)
        self.groups, actions, self.size = layout.actions.power.shape
        tables = self.replicas * self.groups
        if layout.take_turns or actions > _MOST_ACTIONS:
            raise TooLargeError(
                f"agent=model cannot plan for {radio.sources} sources under {radio.scheme.name} at "
                "this size: lower system.sources, system.max_rounds, system.max_age or "
                "agent.joint_levels, raise agent.max_entries, or use agent=q"
            )
        per_table = layout.ages.count(self.size) + 16 * actions * 2**self.size
        entries = tables * per_table + self.groups * actions**2
        if tables > _MOST_TABLES or entries > _MOST_ENTRIES_IN_ALL:
            raise TooLargeError(
                f"the {tables} tables of agent=model do not fit: lower train.replicas, "
                "system.sources or agent.levels"
            )
        self.radio = radio.to(device)
        longest = min(_AGE_ROOM * layout.ages.max_age, radio.ages.max_age)
        self._rough_ages = replace(radio.ages, max_age=longest, overflow="saturate")
        radios = [radio.only(n) for n in range(self.groups)] if radio.separable else [radio]
        self._estimators = [
            Estimator(own, Transmission(*listed))
            for own, *listed in zip(radios, *layout.actions, strict=True)
        ] * self.replicas
        odds = [
            exploration_odds(one.actions, one.radio.budgets, settings.dither, settings.probe)
            for one in self._estimators[: self.groups]
        ]
        self.behaviour = Behaviour(torch.stack(odds), self.replicas, radio.ages.max_rounds, device)
        listed = layout.actions.to(device, torch.float32)
        self._actions = Transmission(*(torch.cat([*part] * self.replicas) for part in listed))
        self._first_action = torch.arange(tables, device=device) * actions
        self._bits, self._ones = bit_values(self.size, device), torch.ones_like(self._first_action)

        self.counts = self._ones.new_zeros(tables, actions, 2**self.size)
        self.history = History(self.counts.shape)
        self.curves = [one.prior_mean for one in self._estimators]
        self.outcomes = exact(self.counts.to(CPU))
        self.prices = self.outcomes.new_zeros(tables, self.size)
        self.planned_on = self.outcomes.new_zeros(tables)  # slots behind each table's last plan
        self.slots = self.plans = self.changes = 0
        for group in range(self.groups):  # with nothing heard, all replicas plan alike
            estimate = self._estimate(group, self._heard())
            plan = self._rough_plan(group, estimate, radios[group].budgets)
            for table in range(group, tables, self.groups):
                self._follow(table, estimate, plan)
        self.behaviour.pack(self.size)

    @property
    def multipliers(self) -> Tensor:
        return self.prices.view(self.replicas, -1).float().to(self.counts.device)

    def scalars(self, progress: float) -> dict[str, float]:
        tables = len(self.counts)
        return {
            "model/plans": self.plans / tables,
            "model/changes_detected": self.changes / tables,
            "model/slots_in_estimate": float(self.planned_on.mean()),
        }

    def act(self, state: AgeState, progress: float, generator: torch.Generator) -> Transmission:
        self._taken = self.behaviour.choose(state, generator) + self._first_action
        if self.groups == 1:
            return Transmission(*(part.index_select(0, self._taken) for part in self._actions))
        return Transmission.of(lookup(self._actions.power, self._taken).view(self.replicas, -1))

    def learn(
        self,
        state: AgeState,
        action: Transmission,
        decoded: Tensor,
        following: AgeState,
        progress: float,
        generator: torch.Generator,
    ) -> None:
        outcome = (decoded.reshape(-1, self.size) * self._bits).sum(1)
        cell = outcome.add_(self._taken, alpha=2**self.size)
        self.counts.view(-1).index_add_(0, cell.view(-1), self._ones.view(-1))
        self.slots += 1
        if self.slots % _BLOCK == 0:
            self._review(self._heard())

    def _heard(self) -> Tensor:
        return exact(self.counts.to(CPU))

    def _review(self, heard: Tensor) -> None:
        """Plan anew for the tables that have heard enough since their last plan, or a surprise."""
        settings, history = self.settings, self.history
        due = history.trusted(heard).sum((1, 2)) >= settings.replan_growth * self.planned_on
        due |= history.odd_windows(heard, self.outcomes, settings.change_sigmas).any(0)
        for table in due.nonzero()[:, 0].tolist():
            estimate, estimator = self._estimate(table, heard), self._estimators[table]
            # A new action may surprise too. It is a change only if no one estimate fits all slots.
            odd = history.odd_windows(heard, estimate.outcomes, settings.change_sigmas)[:, table]
            if odd.any():
                history.forget(table, int(odd.nonzero()[0]))
                estimate = self._estimate(table, heard)
                self.changes += 1
            spent = heard[table].sum(1) @ estimator.actions.power
            ahead = max(_BLOCK, (settings.replan_growth - 1) * float(estimate.tries.sum()))
            budgets = allowance(spent, estimator.radio.budgets, self.slots, ahead)
            self._follow(table, estimate, self._rough_plan(table, estimate, budgets))
        if due.any():
            self.behaviour.pack(self.size)
        history.close_block(heard)

    def _estimate(self, table: int, heard: Tensor) -> Estimate:
        return self._estimators[table].fit(self.history.trusted(heard)[table], self.curves[table])

    def _problem(self, table: int, estimate: Estimate, ages: Process) -> Problem:
        estimator = self._estimators[table]
        return Problem(ages, estimator.radio.weights, estimator.actions, estimate.outcomes)

    def _rough_plan(self, table: int, estimate: Estimate, budgets: Tensor) -> Plan:
        problem = self._problem(table, estimate, self._rough_ages)
        planner = Planner(problem, _ROUGH_TOLERANCE, CPU, _ROUGH_ROUNDS)
        return planner.solve(budgets * (1 - self.settings.probe))

    def _follow(self, table: int, estimate: Estimate, plan: Plan) -> None:
        self.behaviour.follow(table, plan.policy, self._estimators[table].actions)
        self.curves[table], self.outcomes[table] = estimate.parameters, estimate.outcomes
        self.prices[table], self.planned_on[table] = plan.prices, estimate.tries.sum()
        self.plans += 1

    def freeze(self) -> list[Policy]:
        heard = self._heard()
        tables = [self._cautious_policy(table, heard) for table in range(len(heard))]
        if self.groups == 1:
            return [*tables]
        starts = range(0, len(tables), self.groups)
        return [TablePolicy.independent(tables[start : start + self.groups]) for start in starts]

    def _cautious_policy(self, table: int, heard: Tensor) -> TablePolicy:
        """The best policy on all trusted counts, with room for the error in its own power."""
        estimate, estimator = self._estimate(table, heard), self._estimators[table]
        ages, budgets = estimator.radio.ages, estimator.radio.budgets
        planner = Planner(
            self._problem(table, estimate, ages), _FINAL_TOLERANCE, CPU, _FINAL_ROUNDS
        )
        policy = planner.solve(budgets).policy
        gradient = power_gradient(policy, estimator.actions, estimate.outcomes, ages)
        doubt = estimator.doubt(estimate, gradient)
        safe = cautious_budgets(budgets, doubt, self.settings.caution_sigmas)
        return policy if torch.equal(safe, budgets) else planner.solve(safe).policy
