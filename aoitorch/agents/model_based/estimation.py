"""Outcome probabilities of every action, from the ACK/NACK of a few. Float64, on the CPU.

Each source's gain gets a `GainCurve`, and the scheme's own decoding rule turns the curves into
outcome probabilities, so any slot informs every action. An action's true probabilities are taken
to be Dirichlet around the curves' ones, with a weight of `trust` slots. Where the curves fit badly
the trust falls, and an action's own counts take over.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from aoitorch.agents.model_based.gain_curve import GainCurve, vague_prior
from aoitorch.agents.tabular.layout import spread_levels
from aoitorch.model.action import Transmission
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import CPU, exact

_KNOTS = 12
_TRUSTS = (1e5, 3e4, 1e4, 3e3, 1e3, 300.0, 100.0, 30.0, 10.0)
_EVIDENCE = 3.0  # the gain in log likelihood for which the trust is lowered
_FLOOR = 1e-7  # keeps the likelihood of an outcome that the curves rule out finite
_NUDGE = 1e-6
_MOST_STEPS = 25
_CLOSE_ENOUGH = 0.05  # squared distance from the best fit, in its own standard deviations


class Estimate(NamedTuple):
    outcomes: Tensor  # [A, 2^n]
    parameters: Tensor  # [P] of all the curves
    precision: Tensor  # [P, P] their inverse covariance
    trust: float
    tries: Tensor  # [A]


def blend(counts: Tensor, smooth: Tensor, trust: float) -> Tensor:
    """The posterior mean [A, O] of counts under a Dirichlet prior of `trust` slots of `smooth`."""
    return (counts + trust * smooth) / (counts.sum(1, keepdim=True) + trust)


def fitting_trust(counts: Tensor, smooth: Tensor) -> float:
    """The highest trust that explains the counts [A, O] nearly as well as any."""
    prior = exact(_TRUSTS)[:, None, None] * (smooth + _FLOOR)
    total = prior.sum(2)
    evidence = ((prior + counts).lgamma() - prior.lgamma()).sum((1, 2))
    evidence -= ((total + counts.sum(1)).lgamma() - total.lgamma()).sum(1)
    return _TRUSTS[int((evidence >= evidence.max() - _EVIDENCE).nonzero()[0])]


class Estimator:
    """For the n sources of `radio`, and their actions [A, n]."""

    def __init__(self, radio: Radio, actions: Transmission) -> None:
        self.radio, self.actions = radio, actions
        self._knots = _knots(radio)
        means, covariances = zip(*map(vague_prior, self._knots), strict=True)
        self.prior_mean = torch.cat(means)
        self._prior_precision = torch.linalg.inv(torch.block_diag(*covariances))

    def fit(self, counts: Tensor, start: Tensor) -> Estimate:
        """The most probable curves given outcome counts [A, 2^n], searched for from `start`."""
        tries = counts.sum(1)
        tried = tries > 0
        tried[0] = False  # silence says nothing
        parameters, precision, trust = self.prior_mean, self._prior_precision, _TRUSTS[0]
        if tried.any():
            actions, heard = self.actions.take(tried), counts[tried]
            parameters, precision = self._maximise(actions, heard, trust, start)
            trust = fitting_trust(heard, self._smooth(parameters, actions))
            if trust < _TRUSTS[0]:
                parameters, precision = self._maximise(actions, heard, trust, parameters)
        outcomes = blend(counts, self._smooth(parameters, self.actions), trust)
        return Estimate(outcomes, parameters, precision, trust, tries)

    def doubt(self, estimate: Estimate, gradient: Tensor) -> Tensor:
        """Standard errors [D] of quantities with these gradients [D, A, 2^n] in the outcomes."""
        used = gradient.abs().sum((0, 2)) > 0
        if not used.any():
            return gradient.new_zeros(len(gradient))
        gradient, outcomes = gradient[:, used], estimate.outcomes[used]
        slots, actions = estimate.tries[used] + estimate.trust, self.actions.take(used)
        centred = gradient - (gradient * outcomes).sum(2, keepdim=True)
        own = ((centred**2 * outcomes).sum(2) / slots).sum(1)
        slopes = _jacobian(lambda one: self._smooth(one, actions), estimate.parameters)[1]
        pull = (gradient * (estimate.trust / slots)[:, None]).flatten(1) @ slopes.T
        shared: Tensor = (pull * torch.linalg.solve(estimate.precision, pull.T).T).sum(1)
        return (own + shared).sqrt()

    def _smooth(self, parameters: Tensor, actions: Transmission) -> Tensor:
        parts = parameters.split([len(knots) for knots in self._knots])
        curves = [GainCurve(knots, part) for knots, part in zip(self._knots, parts, strict=True)]
        radio = self.radio
        return radio.scheme.outcome_probabilities(radio.rate, actions, actions.power, curves)

    def _maximise(
        self, actions: Transmission, counts: Tensor, trust: float, start: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Fisher scoring with step halving: the parameters and their precision."""
        # Beyond `trust` slots, an action says more about itself than about the curves.
        counts = counts * trust / (trust + counts.sum(1, keepdim=True))
        tries, counts = counts.sum(1).repeat_interleave(counts.shape[1]), counts.flatten()

        def chances(parameters: Tensor) -> Tensor:
            return self._smooth(parameters, actions).flatten() + _FLOOR

        def loss(parameters: Tensor) -> float:
            off = parameters - self.prior_mean
            return float(off @ self._prior_precision @ off / 2 - counts @ chances(parameters).log())

        parameters = min(start, self.prior_mean, key=loss)
        for _ in range(_MOST_STEPS):
            chance, slopes = _jacobian(chances, parameters)
            precision = self._prior_precision + (slopes * (tries / chance)) @ slopes.T
            pull = self._prior_precision @ (self.prior_mean - parameters)
            gradient = slopes @ (counts / chance) + pull
            step, before = torch.linalg.solve(precision, gradient), loss(parameters)
            shorter = (parameters + step / 2**halvings for halvings in range(20))
            better = next((one for one in shorter if loss(one) < before), None)
            parameters = parameters if better is None else better
            if better is None or step @ gradient < _CLOSE_ENOUGH:
                break
        return parameters, precision


def _jacobian(function: Callable[[Tensor], Tensor], at: Tensor) -> tuple[Tensor, Tensor]:
    """The flat value [V], and its forward differences [P, V]."""
    value = function(at).flatten()
    nudged = at + _NUDGE * torch.eye(len(at), dtype=at.dtype, device=CPU)
    return value, (torch.stack([function(one).flatten() for one in nudged]) - value) / _NUDGE


def _knots(radio: Radio) -> list[Tensor]:
    """For each source, the log gains that some of its levels need when it transmits alone."""
    silent = Transmission.of(torch.zeros_like(radio.weights)[None])
    required = radio.scheme.required_snr(radio.rate, silent).reshape(-1, 1)
    levels = torch.cat([spread_levels(radio, _KNOTS), torch.tensor([radio.idle - 1], device=CPU)])
    distinct = [torch.unique(row) for row in (required / radio.solo_powers()[:, levels]).log()]
    return [one if len(one) > 1 else one + exact([-2, 0, 2]) for one in distinct]
