"""`solver=index`: a policy for any number of sources, and a proven bound below it."""

from dataclasses import replace

import torch
from pydantic import Field
from torch import Tensor

from aoitorch import progress
from aoitorch.errors import ImpossibleError, InputError
from aoitorch.evaluation.calibration import best_in_trial, calibrated, measured
from aoitorch.evaluation.performance import BUDGET_MARGIN
from aoitorch.model.plugin_checks import refuse_own_physics
from aoitorch.model.schemes import SubchannelScheme
from aoitorch.model.tensors import CPU
from aoitorch.model.uplink import Uplink
from aoitorch.policies.index import IndexPolicy
from aoitorch.settings import Whole
from aoitorch.solvers import verdicts
from aoitorch.solvers.base import Solution, Solver, baseline_fields, refusal
from aoitorch.solvers.baselines.fixed_power import fixed_power
from aoitorch.solvers.index.bounds import TIGHT, proven_bound
from aoitorch.solvers.index.classes import Groups, classes_of, only_these
from aoitorch.solvers.index.few_sources import tighter_bound
from aoitorch.solvers.index.guarantees import check_guarantees, relax_guaranteed
from aoitorch.solvers.index.hybrid import without_splits
from aoitorch.solvers.index.lyapunov import with_lyapunov
from aoitorch.solvers.index.pace import queue_pace
from aoitorch.solvers.index.positions import action_set_of
from aoitorch.solvers.index.ranking import index_policy
from aoitorch.solvers.index.relaxation import Relaxation, bound_without_interference, relax
from aoitorch.solvers.index.subchannels import SubchannelSearch

_LOOSEN = "raise system.max_cost by about that, or use fewer sources or more subchannels"
_NARROWED = "for a proof, set scheme.max_superposed=2 or lower system.levels"
_GAP_WORTH_TIGHTENING = 0.01  # below it, a tighter bound is not worth its seconds
# Senders on a subchannel, in the relaxed solution. Below it, the values overrate a second sender.
_FEW_SUPERPOSED = 1.4
_NEVER = 1e-7  # a share of slots
_FINEST_TOLERANCE = 1e-6  # the one-source values are no more exact than this


class Index(Solver):
    """A policy for up to 10,000 tdma or noma sources, with a proven bound on its gap."""

    name: str = "index"
    slots: Whole | None = Field(
        default=None, ge=1000, le=10**10, description="1000 to 1e10 slots, or null for enough"
    )
    """How many slots measure the policy, over all runs; more if four runs need more to settle."""
    seed: Whole = Field(default=0, ge=0, lt=2**62, description="a whole number from 0")
    """The seed of that simulation."""

    def accepts(self, uplink: Uplink) -> str | None:
        return refusal(lambda one: check_indexable(without_splits(one)), uplink) or refusal(
            check_guarantees, uplink
        )

    def solve(self, uplink: Uplink, device: torch.device = CPU) -> Solution:
        """Relax the problem, rank the sources by its values, and simulate that policy.

        The bound is the value of a dual solution, within about `tolerance` of the relaxed optimum.
        """
        scheme, classes = check_indexable(without_splits(uplink)), classes_of(uplink)
        check_guarantees(uplink)
        if scheme.subchannels == "auto":
            search = SubchannelSearch(uplink, classes, self._tolerance, device)
            solution = search.best(lambda fixed: self._solve(fixed, classes, device))
        else:
            solution = self._solve(uplink, classes, device, tighten=True)
        fixed = baseline_fields(fixed_power=fixed_power(solution.uplink))
        return replace(
            solution,
            converged=_is_proven(solution, self.tolerance),
            details=solution.details | fixed,
        )

    @property
    def _tolerance(self) -> float:
        return max(self.tolerance, _FINEST_TOLERANCE)

    def _solve(
        self, posed: Uplink, classes: Groups, device: torch.device, tighten: bool = False
    ) -> Solution:
        uplink = without_splits(posed)
        radio, own = uplink.radio, only_these(uplink, classes.chosen)
        actions = action_set_of(own, len(classes.count))
        method = relax if radio.max_cost is None else relax_guaranteed
        try:
            with progress.part_of("", 0.0, 0.35):
                setting = radio.subchannels, self._tolerance, device
                relaxed = method(uplink, classes, actions, *setting)
        except ImpossibleError as error:
            if actions.complete:
                raise
            bound_without_interference(uplink, classes, device, method)  # only this can prove it
            raise verdicts.undecided(error.excess, _NARROWED) from None
        splits = uplink is not posed
        with progress.part_of("", 0.35, 0.45):
            bound = proven_bound(uplink, classes, relaxed, splits, device)
        narrowed = (
            None if (actions.complete and not splits) or actions.approximate else relaxed.bound
        )
        with progress.part_of("", 0.45, 0.65):
            policy, cycle = fitted_policy(uplink, classes, relaxed, device, self.seed)
        with progress.part_of("", 0.65, 0.95):
            shown = bound if radio.objective == "cost" else None
            policy, performance = measured(
                policy, uplink, cycle, device, self.seed, self.slots, shown
            )
        if (excess := performance.excess(radio)) > BUDGET_MARGIN:
            raise verdicts.undecided(excess, _LOOSEN)
        notes = _bound_notes(relaxed, bound, splits)
        tighten = tighten and not splits and radio.max_cost is None
        if tighten and performance.cost > bound * (1 + max(self.tolerance, _GAP_WORTH_TIGHTENING)):
            with progress.part_of("", 0.95, 1.0):
                bound = max(bound, tighter_bound(own, relaxed, performance.cost))
        dual, by_power = relaxed.dual, radio.objective == "power"
        by_cost = None if dual.weight is None else dual.weight.cpu() - float(not by_power)
        return Solution(
            uplink=posed,
            policy=policy,
            performance=performance,
            lower_bound=bound,
            narrowed_bound=narrowed,
            multipliers=dual.mu.cpu()[classes.group] - float(by_power),
            cost_multipliers=None if by_cost is None else by_cost[classes.group] * radio.weights,
            converged=False,
            within_budgets=performance.overspend(radio) <= BUDGET_MARGIN,
            notes=tuple(notes),
            details={
                "subchannel_price": relaxed.dual.lam,
                "table_max_age": relaxed.cap if radio.process.has_age else None,
            },
            solver=self.name,
        )


def fitted_policy(
    uplink: Uplink, classes: Groups, relaxed: Relaxation, device: torch.device, seed: int
) -> tuple[IndexPolicy, Tensor]:
    """The index policy of a relaxation, calibrated on the real system, and its cycles [N]."""
    relaxed = with_lyapunov(relaxed, uplink.radio.subchannels)
    pace = queue_pace(relaxed)[classes.group]
    stretch = pace.clamp(max=1).rsqrt()  # a slow queue takes longer to settle
    cycle, pace = cycles(relaxed, classes) * stretch, pace * stretch
    setting = uplink, cycle, device, seed
    policy = calibrated(index_policy(uplink.radio, classes, relaxed), *setting, pace)
    if (best := best_in_trial(_variants(policy, relaxed), *setting)) is not policy:
        policy = calibrated(best, *setting, pace)
    return policy, cycle


def _variants(policy: IndexPolicy, relaxed: Relaxation) -> list[IndexPolicy]:
    """The policy, and the other ways to form its clusters that may do better."""
    found = [policy]
    if policy.options is None:
        return found
    if policy.subchannels > 1:
        found.append(replace(policy, deal_by_price=True))
    if relaxed.sources.count @ relaxed.dual.usage < _FEW_SUPERPOSED * policy.subchannels:
        found.append(policy.without_clusters())
    return found


def _is_proven(solution: Solution, tolerance: float) -> bool:
    """Whether the cost's whole interval is that close to the bound.

    A cost that is measured further below the bound shows a lucky or a short run, not an optimum.
    """
    found, bound = solution.performance, solution.lower_bound or 0.0
    doubt = found.value_margin(radio := solution.uplink.radio) or 0.0
    close = abs(solution.value - bound) + doubt < tolerance * bound
    return close and found.settled and found.violation(radio) <= tolerance


def check_indexable(uplink: Uplink, who: str = "solver=index") -> SubchannelScheme:
    """The uplink's scheme, or InputError if no index policy suits it."""
    radio, scheme = uplink.radio, uplink.radio.scheme
    radio.require_scheduler(who)
    if not isinstance(scheme, SubchannelScheme):
        raise InputError(
            f"{who} does not work with scheme={scheme.name}: use scheme=tdma or scheme=noma, "
            "or solver=certified"
        )
    refuse_own_physics(scheme, who)
    if scheme.fixed_order is not None:
        raise InputError(f"{who} chooses the decoding order itself: use scheme.order=optimal")
    radio.refuse(who, ["system.overflow"], "use system.overflow=saturate")
    return scheme


def cycles(relaxed: Relaxation, classes: Groups) -> Tensor:
    """The mean slots [N] between a source's transmissions, under the relaxed policy."""
    usage, mu = relaxed.dual.usage.cpu(), relaxed.dual.mu.cpu()
    # A source that saves up for longer than the cap needs its true cycle. One that is only crowded
    # out does not, and one that never sends must not set the length of the runs.
    cycle = (1 / usage).where(mu > 0, (1 / usage).clamp(max=relaxed.cap))
    sends = usage > _NEVER
    return cycle.where(sends, float(cycle[sends].median()) if sends.any() else 1.0)[classes.group]


def _bound_notes(relaxed: Relaxation, bound: float, splits: bool) -> list[str]:
    """Where the policy had fewer actions than the bound allows, and that may matter."""
    actions, notes = relaxed.actions, []
    if actions.approximate:
        notes.append(
            "the index solver narrowed the clusters to those of a typical source, as the sources' "
            "levels arrive with unlike strengths"
            + f", and to {actions.narrowing}" * bool(actions.narrowing)
            + ": a lower_bound then ignores interference, so it is valid but loose"
        )
    if bound >= TIGHT * relaxed.bound:
        return notes
    if splits:
        notes.append(
            "the index solver narrowed hybrid to slots that are never split, while lower_bound "
            "covers split ones too: hybrid can imitate scheme=tdma scheme.subchannels=auto, which "
            "may do better"
        )
    elif actions.narrowing and not actions.approximate:
        notes.append(
            f"the index solver narrowed the problem to {actions.narrowing}: narrowed_bound holds "
            "for that alone, and lower_bound is valid but may be loose; for a tight one, set "
            "scheme.max_superposed=2 or lower system.levels, and give scheme.subchannels a number"
        )
    return notes
