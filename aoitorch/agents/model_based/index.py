"""`agent=model` for many sources: estimate each place's chance, and plan with the index solver."""

from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from aoitorch.agents.counting.queues import QueueList
from aoitorch.agents.counting.schedulers import Scheduler
from aoitorch.agents.model_based.curve_fit import CurveFitter, knots_for
from aoitorch.agents.model_based.gain_curve import GainCurve
from aoitorch.model import sic
from aoitorch.model.action import Transmission
from aoitorch.model.ages import AgeState
from aoitorch.model.radio import Radio
from aoitorch.model.schemes.superposing import Superposing
from aoitorch.model.tensors import CPU, exact, seeded, uniform
from aoitorch.model.uplink import Uplink
from aoitorch.solvers.index.kinds import Groups
from aoitorch.solvers.index.places import Menu, Places
from aoitorch.solvers.index.ranking import index_policy
from aoitorch.solvers.index.relaxation import relax

if TYPE_CHECKING:
    from aoitorch.agents.model_based.model import Model

_REVIEW_SLOTS = 200
_TOLERANCE = 5e-3  # of each plan; the estimate is no better
_TRUST = 300.0  # slots of a place's own that the curve's prediction is worth
_DRAWS = 2048  # from the curve, which give each place's chance to about 1%
_DITHER = 0.5  # the most by which a log price is moved, to try the levels nearby


class ModelScheduler(Scheduler):
    """One curve describes the gain of a typical source, as its levels see it."""

    learned: ClassVar[tuple[str, ...]] = (*Scheduler.learned, "planned_on", "plans")

    def __init__(
        self, settings: "Model", radio: Radio, listed: QueueList, device: torch.device
    ) -> None:
        super().__init__(radio, listed, 1, _REVIEW_SLOTS, device)
        self.settings, self.planned_on, self.plans = settings, 0, 0
        free = replace(radio, peak_power=None)
        typical = QueueList.of(free, settings.levels, settings.joint_levels).power
        self._snr = typical[0, 0] * radio.subchannels  # each column's, at a gain of 1
        needed = (
            sic.sinr_threshold(radio.rate * radio.subchannels) / self._snr[: listed.solo]
        ).log()
        self._fitter = CurveFitter(knots_for(needed)[None], torch.zeros_like(needed).long(), needed)
        # A probe sends alone, at a level that is as rare as it is dear.
        load = (typical[..., : listed.solo].mean(1) / radio.budgets[:, None]).mean(0)
        odds = 1 / (load * listed.subchannels / radio.sources).clamp(min=1)
        self._odds = (odds.cumsum(0) / odds.sum()).float().to(device)
        self._probe = settings.probe * float(odds.mean())
        self.review(None)
        self.start_following()

    def act(self, state: AgeState, progress: float, generator: torch.Generator) -> Transmission:
        probe, dither, size = uniform((3,), generator).tolist()
        if probe < self._probe:
            action = self.radio.sendable(
                self.on_device.at_random(state, self._odds, generator), state
            )
        else:
            action = self.greedy(state, _DITHER * (2 * size - 1) * (dither < self.settings.dither))
        self.charge(action.power)
        return action

    def review(self, state: AgeState | None) -> None:
        if state is not None and self.steps < self.settings.replan_growth * self.planned_on:
            return
        self.planned_on, self.plans = self.steps, self.plans + 1
        listed, radio = self.listed, replace(self.radio, ages=self.process)
        alone = self.places.by_place[: listed.solo]
        fit = self._fitter.fit(alone[:, 1], alone.sum(1))
        (curve,) = self._fitter.curves(fit)
        prior = torch.cat([fit.success, self._with_interference(curve)])
        chance, factor = self.places.chances(prior, _TRUST)
        places = Places(listed.place_column, factor, listed.place_queue, listed.solo)
        everyone, ones = torch.arange(radio.sources, device=CPU), torch.ones_like(radio.weights)
        uplink, kinds = (
            Uplink(radio, (curve,) * radio.sources, ones),
            Groups(everyone, everyone, ones),
        )
        menu = Menu(listed.power, chance[..., None], places)
        relaxed = relax(uplink, kinds, menu, listed.subchannels, _TOLERANCE, CPU)
        self.policy = index_policy(radio, kinds, relaxed)

    def _with_interference(self, curve: GainCurve) -> Tensor:
        """The chance of each place in a queue, by the decoding rule on the curve's gains."""
        radio, column = self.radio, self.listed.column[self.listed.solo :]
        if not len(column):
            return exact([])
        assert isinstance(radio.scheme, Superposing)
        gains, found = exact(curve.sample((_DRAWS, column.shape[1]), seeded(0, CPU))), []
        for part in column.split(64):
            snr = (self._snr[part] * (part >= 0))[:, None].expand(-1, _DRAWS, -1)
            rate, action = radio.rate * radio.subchannels, Transmission.of(snr)
            found.append(exact(Superposing.decode(radio.scheme, rate, action, snr * gains)).mean(1))
        return torch.cat(found)[column >= 0]
