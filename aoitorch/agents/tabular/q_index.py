"""`agent=q` for many sources: a table for each source, over the places that it can take.

The sources are decoupled by a rent for a subchannel, which a queue's members share. Each source
learns its own values at that rent and at its price of power, and the values say what a delivery is
worth in each state. That is all an index policy needs.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from aoitorch.agents.base import RunPlan
from aoitorch.agents.counting.chance import tally
from aoitorch.agents.counting.place_counts import Chances
from aoitorch.agents.counting.queues import QueueList
from aoitorch.agents.counting.schedulers import Scheduler, typical_wait
from aoitorch.agents.tabular.q_table import STEP_SIZE, relative_q_update
from aoitorch.errors import TooLargeError
from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeState
from aoitorch.model.process import Process
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU, exact, uniform
from aoitorch.policies.index import IndexPolicy

if TYPE_CHECKING:
    from aoitorch.agents.tabular.q import Q

_REVIEWS = 80  # in a run of the planned length
_FEWEST_STEPS = 10  # between two reviews, which take about as long as that
_MOST_WIDENING = 4  # a longer run has up to this many times the copies, and then more steps
_CYCLES, _STEPS = 200, (2000, 12_000)  # of each copy: its virtual queues need that long to settle
_VALUES_PER_STEP = 4096  # copies × sources; fewer take no less time
_MOST_VALUES = 10**7  # in the tables of all replicas
_SWEPT_VALUES = 2 * 10**7  # in one review
# The greedy actions are chosen anew after this many sweeps, and within these limits in one review.
# Values that follow a stale choice for a whole cycle overshoot, and the rent then never settles.
_SWEEPS_PER_CHOICE, _CHOICES = 16, (2, 8)
_CHUNK = 2**19  # Q-values at once
_AGE_ROOM = 5, 24  # the age cap is this many of the longest waits, and this many slots more
_SHORTLIST = 16  # queues; the policy's time grows with their number
_SUBCHANNELS_POLLED = 256  # for that list, in each review
_VOTE_MEMORY = 0.8  # from one review to the next, so that a lucky queue is soon dropped
# In units of `multiplier_step`: long while the rent is far off, and short for the last 30 reviews.
_RENT_STEPS, _RENT_STEP_FALL = (3.0, 0.5), 0.05
_LEAST_RENT = 1e-4  # of its first guess, so that it can soon rise again


def run_shape(radio: Radio, listed: QueueList) -> tuple[int, int]:
    """The copies and the steps of a default run."""
    steps = min(max(round(_CYCLES * typical_wait(radio, listed)), _STEPS[0]), _STEPS[1])
    return max(2, _VALUES_PER_STEP // radio.sources), steps


class QScheduler(Scheduler):
    """Half the copies explore: in a share ε of their slots, random sources take random queues."""

    learned: ClassVar[tuple[str, ...]] = (*Scheduler.learned, "values", "visits", "votes", "rent")

    def __init__(self, settings: "Q", radio: Radio, listed: QueueList, run: RunPlan) -> None:
        usual, steps = run_shape(radio, listed)
        copies = max(1, min(run.slots // steps, _MOST_WIDENING * usual))
        period = max(math.ceil(run.slots / copies / _REVIEWS), _FEWEST_STEPS)
        super().__init__(radio, listed, copies, period, run.device)
        self.settings, self._explorers, device = settings, max(1, copies // 2), run.device
        wait, process = typical_wait(radio, listed), radio.ages
        self.grid = _fitting_grid(
            radio, wait, min(settings.max_entries, _MOST_VALUES // run.replicas)
        )
        own = replace(self.grid, chains=(), overflow="saturate")
        state = own.states(1, CPU)
        age = exact(state.age).where(state.age < own.max_age, min(2 * own.max_age, process.max_age))
        self._cost = (
            (process.penalty.of(age) * radio.weights).T.contiguous().float().to(device)
        )  # [N, S]
        self._successors = own.successors(1, device)
        self._fresh = own.index(state._replace(round=torch.ones_like(state.age)))[:, 0].to(device)
        self._holding = (state.round[:, 0] > 0).to(device)
        self._first_state = torch.arange(radio.sources, device=device) * own.count()
        self._odds = torch.linspace(0, 1, len(listed.column) + 1, device=device)[1:]

        self.values = torch.zeros_like(self._cost)
        self.visits = torch.zeros_like(self._cost, dtype=torch.long)
        self.votes = exact(torch.zeros_like(listed.first_place))
        scale = self.cost_scale
        self._first_rent = 0.0 if radio.separable else float(scale.sum()) / listed.subchannels
        self.rent = self._first_rent
        self._price = scale.where(radio.limited, 1e-9 * scale) / radio.budgets
        self.policy = self._policy(
            self._estimate(), torch.zeros_like(self.values), self.votes.nonzero()[:, 0]
        )
        self.start_following()

    def act(self, state: AgeState, progress: float, generator: torch.Generator) -> Transmission:
        action = self.greedy(state)
        self.charge(action.power)
        tally(self.visits, (self.grid.index(state) + self._first_state)[self.judged])
        tried = self.on_device.at_random(state, self._odds, generator)
        exploring = uniform((len(state.age),), generator) < self.settings.epsilon(progress)
        exploring[self._explorers :] = False
        pairs = zip(tried, action, strict=True)
        return Transmission(
            *(a.where(exploring.view(-1, *[1] * (a.dim() - 1)), b) for a, b in pairs)
        )

    def review(self, state: AgeState | None) -> None:
        chances, price = self._estimate(), self._price * self.correction.exp()
        worth, share = self._learn_values(chances, price)
        if (slots := int(self.visits[0].sum())) and self.rent:
            # The rent rises while the sources want more subchannels than there are.
            load = float((self.visits * share).sum()) / slots / self.listed.subchannels
            first, last = _RENT_STEPS
            step = self.settings.multiplier_step * max(first - _RENT_STEP_FALL * self.reviews, last)
            self.rent *= math.exp(step * min(max(math.log(load + 1e-9), -1), 1))
            self.rent = max(self.rent, _LEAST_RENT * self._first_rent)
        self.visits.zero_()
        if state is not None and len(self.votes) > self.listed.solo:
            self._poll(chances, worth, state, price)
        self.policy = self._policy(chances, worth, self._shortlist())

    def _estimate(self) -> Chances:
        """The prior is one failure, so that an untried place is worth nothing."""
        return self.places.chances(torch.zeros_like(self.places.by_place[:, 0]), 1.0)

    def _shortlist(self) -> Tensor:
        votes, queues = self.votes.topk(min(_SHORTLIST, len(self.votes)))
        return queues[votes > 0]

    def _poll(self, chances: Chances, worth: Tensor, state: AgeState, price: Tensor) -> None:
        """Each queue gets a vote where it is the best of all, in some of the present states."""
        polled = slice(-math.ceil(_SUBCHANNELS_POLLED / self.listed.subchannels), None)
        state, every = (
            AgeState(*(part[polled] for part in state)),
            torch.arange(len(self.votes), device=CPU),
        )
        prices = self.debt[polled].exp() * price.float().to(self.device)
        action = self._policy(chances, worth, every).to(self.device).choose(state, prices)
        queue = self.listed.place_queue[self.on_device.senders(state, action).place.to(CPU)]
        self.votes = _VOTE_MEMORY * self.votes + queue.bincount(minlength=len(every))
        self.votes[: self.listed.solo] = 0

    def _learn_values(self, chances: Chances, price: Tensor) -> tuple[Tensor, Tensor]:
        """Update the values. Returns, in each state [N, S], what a delivery is worth and the share
        of a subchannel that the source would take."""
        chance, charge, share = self._queues_as_actions(chances, price)
        rates, moves = (
            part.float().to(self.device) for part in self.chances.of(0, slice(None)).shares()
        )

        def after_slot(values: Tensor) -> tuple[Tensor, Tensor]:
            """The expected value [N, S] after a failure, and how much lower a delivery makes it."""
            if self.grid.shadows > 1:
                values = (moves @ values.view(len(values), self.grid.shadows, -1)).flatten(1)
            if self.grid.may_be_empty:
                values = values.lerp(values[:, self._fresh], rates[:, None])
            failed, delivered = (values.index_select(1, one) for one in self._successors.T)
            return failed, (failed - delivered) * self._holding

        def greedy(worth: Tensor) -> Tensor:
            """The best action [N, Q, S/Q]."""
            worth, size = (
                worth.view(*chance.shape[:2], -1, 1),
                _CHUNK // worth.shape[1] // len(share) + 1,
            )
            parts = zip(worth.split(size), chance.split(size), charge.split(size), strict=True)
            return torch.cat(
                [(w * p[:, :, None]).sub_(c[:, :, None]).max(-1).indices for w, p, c in parts]
            )

        sweeps = min(self.grid.max_age, _SWEPT_VALUES // self.values.numel())
        choices = min(max(sweeps // _SWEEPS_PER_CHOICE, _CHOICES[0]), _CHOICES[1])
        for _ in range(choices):
            best = greedy(after_slot(self.values)[1])
            success, cost = chance.gather(2, best).flatten(1), charge.gather(2, best).flatten(1)
            cost += self._cost
            for _ in range(max(1, sweeps // choices)):
                failed, worth = after_slot(self.values)
                self.values = relative_q_update(
                    self.values, cost + failed - success * worth, STEP_SIZE
                )
        worth = after_slot(self.values)[1]
        return worth, share[greedy(worth)].flatten(1)

    def _queues_as_actions(self, chances: Chances, price: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The chance and the charge [N, Q, A], and the share of a subchannel [A], of staying idle
        and of a random place in each queue in use."""
        listed = self.listed
        queues = torch.cat([torch.arange(listed.solo, device=CPU), self._shortlist()])
        places = torch.isin(listed.place_queue, queues).nonzero()[:, 0]
        member = exact(listed.place_queue[places, None] == queues)
        share, column = 1 / member.sum(0), listed.place_column[places]
        chance = (chances.chance[..., column] * chances.factor[places]) @ member * share
        bill = (listed.power[..., column] * price[:, None, None]).clamp(max=1e30)
        parts = chance, (bill @ member + self.rent) * share, share
        chance, charge, share = (
            torch.nn.functional.pad(one, (1, 0)).float().to(self.device) for one in parts
        )
        return chance, charge, share

    def _policy(self, chances: Chances, worth: Tensor, queues: Tensor) -> IndexPolicy:
        columns, options = self.listed.options(queues, chances.factor)
        return IndexPolicy(
            ages=self.grid.grid,
            subchannels=self.listed.subchannels,
            worth=worth.to(CPU).clamp(min=0),
            source_kind=torch.arange(len(worth), device=CPU),
            power=self.listed.power[..., columns],
            chance=chances.chance[..., columns],
            solo_levels=self.listed.solo,
            price=self._price,
            budget=self.radio.budgets,
            gain=torch.zeros_like(self._price),
            options=options,
        )


def _fitting_grid(radio: Radio, wait: float, most_values: int) -> Process:
    """Light sources wait longest: the best waits go as 1/√weight."""
    roots, process = radio.weights.clamp(min=1e-9).sqrt(), radio.ages
    cap = math.ceil(_AGE_ROOM[0] * wait * float(roots.mean() / roots.min())) + _AGE_ROOM[1]
    cap = min(max(cap, process.penalty.least_cap), process.max_age)
    while radio.sources * process.capped(cap).count() > most_values:
        if (cap := cap * 9 // 10) < max(wait, process.penalty.least_cap):
            raise TooLargeError(
                f"the Q-tables would need over {most_values:.0e} entries: lower system.sources, "
                "system.max_age, system.max_rounds or train.replicas, or raise agent.max_entries"
            )
    return process.capped(cap)
