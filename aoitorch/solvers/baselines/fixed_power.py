"""The fixed-power baseline: every source sends at one power, which spends its whole budget."""

import itertools
import math
from abc import abstractmethod
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from aoitorch.envs.batched import UplinkEnv
from aoitorch.errors import TooLargeError
from aoitorch.evaluation.exact import evaluate_exactly, policy_chain, with_outcomes
from aoitorch.evaluation.performance import BUDGET_MARGIN, Performance
from aoitorch.evaluation.simulation import margin, simulate
from aoitorch.evaluation.stationary import ignoring_state
from aoitorch.model.action import Choice, Transmission
from aoitorch.model.age_process import AgeProcess
from aoitorch.model.plugin_checks import MOST_SOURCES_LISTED, own_physics
from aoitorch.model.radio import Radio
from aoitorch.model.schemes import SubchannelScheme
from aoitorch.model.states import State, outcome_bits
from aoitorch.model.tensors import CPU, exact, seeded
from aoitorch.model.uplink import Uplink
from aoitorch.policies.base import Policy
from aoitorch.policies.table import TablePolicy
from aoitorch.solvers.baselines.spending import LoneSources, spending_all

_MOST_STATES = 5000  # joint ones; beyond that, simulation is the quicker
# With arrivals or shadowing each order takes up to a second. Beyond three sources' orders, only
# those are tried that are best without either.
_MOST_RULES_BY_CHANCE, _RULES_SHORTLISTED = 7, 2
_DRAWN_GAINS = 2**23
_BATCHES = 32
_MOST_ROTATIONS_KEPT = 256  # they take the square of this
_SIMULATED_HORIZON = 1000
_PILOTS = 8, 4  # simulations that set the powers, each this many times shorter than the last one


class FixedPower(Policy):
    """Takes one of W actions at random in each slot."""

    count: int

    @abstractmethod
    def rows(self, numbers: Tensor) -> Transmission:
        """The actions [B, N] with these numbers [B], on their device."""

    @abstractmethod
    def scaled(self, factors: Tensor) -> "FixedPower":
        """The same with each source's power multiplied by its factor [N]."""

    def turns(self) -> tuple[Tensor, Tensor]:
        """Each source's probability of a turn in a slot, and its mean power in one [N]."""
        power = self.typical_rows().power
        share = exact(power > 0).mean(0)
        return share, power.mean(0) / share.clamp(min=1e-300)

    def act(self, state: State, generator: torch.Generator) -> Transmission:
        device = generator.device
        picks = torch.randint(self.count, (state.shape[0],), generator=generator, device=device)
        return self.rows(picks).to(device, torch.float32)

    def typical_rows(self) -> Transmission:
        """All actions, or for many sources a few that stand for all."""
        return self.rows(torch.arange(min(self.count, MOST_SOURCES_LISTED), device=CPU))


class _Listed(FixedPower):
    def __init__(self, rule: Transmission) -> None:
        self.rule, self.count = rule, len(rule.power)

    def to(self, device: torch.device) -> "_Listed":
        return _Listed(self.rule.to(device, torch.float32))

    def rows(self, numbers: Tensor) -> Transmission:
        return Transmission(*(part.to(numbers.device)[numbers] for part in self.rule))

    def scaled(self, factors: Tensor) -> "_Listed":
        return _Listed(self.rule._replace(power=self.rule.power * factors))


class _Rotation(FixedPower):
    """Where not all sources fit: `served` neighbouring ones send, from a random first."""

    def __init__(self, scheme: SubchannelScheme, power: Tensor, served: int) -> None:
        self.scheme, self.power, self.served, self.count = scheme, power, served, len(power)

    def to(self, device: torch.device) -> "_Rotation":
        return _Rotation(self.scheme, self.power.float().to(device), self.served)

    def rows(self, numbers: Tensor) -> Transmission:
        if self.count > _MOST_ROTATIONS_KEPT:
            return self._rows(numbers)
        return Transmission(*(part.to(numbers.device)[numbers] for part in self._all_rows))

    @cached_property
    def _all_rows(self) -> Transmission:
        return self._rows(torch.arange(self.count, device=self.power.device))

    def _rows(self, numbers: Tensor) -> Transmission:
        everyone = torch.arange(self.count, device=numbers.device)
        order = (numbers[:, None] + everyone) % self.count
        active = (everyone - numbers[:, None]) % self.count < self.served
        asked = Choice(order, order, Transmission.of(order).split)
        active, choice = self.scheme.admit(active, asked)
        return Transmission(active * self.power.to(numbers.device), choice.order, choice.split)

    def scaled(self, factors: Tensor) -> "_Rotation":
        return _Rotation(self.scheme, self.power * factors, self.served)

    def turns(self) -> tuple[Tensor, Tensor]:
        return torch.full_like(self.power, self.served / self.count), self.power


def fixed_power(uplink: Uplink) -> Performance:
    return best_fixed_power(uplink)[1]


@lru_cache(maxsize=4)  # a run asks for it several times, and a comparison for each scheme
def best_fixed_power(uplink: Uplink) -> tuple[FixedPower, Performance]:
    """The best of the scheme's fixed-power rules, and its figures.

    A source with no budget sends at its strongest level. None sends above its peak power, or
    takes more from its battery than it harvests for each update.
    """
    radio, scheme = uplink.radio, uplink.radio.scheme
    strongest, sources = radio.solo_powers_by_shadow()[..., 0].amax(1), radio.sources
    rules: list[FixedPower]
    if isinstance(scheme, SubchannelScheme) and (
        (served := scheme.parts * scheme.longest_queue(sources)) < sources
    ):
        power = (radio.budgets * (sources / served)).where(radio.limited, strongest)
        rules = [_Rotation(scheme, _within_peak(Transmission.of(power), radio).power, served)]
    else:
        power = radio.budgets.where(radio.limited, strongest)
        listed = scheme.fixed_power_rules(power, power * uplink.mean_gains)
        rules = [_Listed(_within_peak(rule, radio)) for rule in listed]
    process = radio.process
    if process.has_age and process.by_chance and len(rules) > _MOST_RULES_BY_CHANCE:
        steady = AgeProcess(1, process.max_age, penalty=process.penalty)
        plain = replace(uplink, radio=replace(radio, process=steady, shadow_table=None))
        rules = sorted(rules, key=lambda rule: _evaluate(rule, plain).cost)[:_RULES_SHORTLISTED]
    return min((_spending_all(rule, uplink) for rule in rules), key=lambda pair: pair[1].cost)


def _within_peak(rule: Transmission, radio: Radio) -> Transmission:
    if radio.peak_power is None:
        return rule
    most = radio.peak_power * radio.scheme.slot_share(rule)
    return rule._replace(power=torch.minimum(rule.power, most))


def _spending_all(rule: FixedPower, uplink: Uplink) -> tuple[FixedPower, Performance]:
    """A rule that spends the budgets if it uses every turn, made up for those that it cannot."""
    radio, (turns, plain) = uplink.radio, rule.turns()
    if not radio.process.may_be_empty or not (radio.limited.any() or radio.process.has_battery):
        return rule, _evaluate(rule, uplink)
    turns = turns * (plain > 0)  # a peak power may leave a source no level
    plain, alone = plain.where(turns > 0, 1.0), LoneSources(uplink, turns)
    first, most = alone.limits()
    most = most.where(radio.limited, most.minimum(plain))
    if radio.peak_power is not None:
        slot_share = radio.scheme.slot_share(rule.typical_rows()).reshape(-1, radio.sources)
        most = most.minimum(radio.peak_power * slot_share.amin(0))
    most, budgets = most.where(turns > 0, plain), radio.budgets.where(radio.limited, torch.inf)
    power = spending_all(alone.spent, budgets, first.where(radio.limited, most), most)

    def at(power: Tensor) -> FixedPower:
        return rule.scaled(power / plain)

    def spent(power: Tensor) -> Tensor:
        table, chain = policy_chain(*with_outcomes(_table(at(power), radio), uplink), radio.process)
        return chain.occupancy @ table.average(table.actions.power[0])

    with suppress(TooLargeError):
        if not _independent(radio):
            power = spending_all(spent, budgets, power, most)
        return at(power), _evaluate(at(power), uplink)
    for attempt in itertools.count():
        pilot = attempt < len(_PILOTS)
        found = _simulated(at(power), uplink, _PILOTS[attempt] if pilot else 1)
        doubt = found.power_margin
        assert doubt is not None
        if not pilot and (found.power - doubt <= budgets * (1 + BUDGET_MARGIN)).all():
            break
        # The interval's upper end is put at the budget. Using every turn is the most it can spend.
        load = (found.power + doubt).minimum(power * turns) / budgets
        power = (power / load).minimum(most if pilot else power).where(found.power > 0, power)
    return at(power), found


def _independent(radio: Radio) -> bool:
    """Whether no source's probabilities depend on the others' states."""
    scheme = radio.scheme
    alone = isinstance(scheme, SubchannelScheme) and scheme.longest_queue(radio.sources) == 1
    return radio.separable or (alone and not own_physics(scheme))


def _table(policy: FixedPower, radio: Radio) -> TablePolicy:
    grid = radio.process.capped(2)  # the policy tells no ages apart
    if radio.sources > MOST_SOURCES_LISTED or grid.count(radio.sources) > _MOST_STATES:
        raise TooLargeError("too many joint states to list")
    choice = torch.arange(policy.count, device=CPU).expand(grid.count(radio.sources), -1)
    return TablePolicy.joint(grid, policy.typical_rows(), choice)


def _simulated(policy: FixedPower, uplink: Uplink, shortened: int = 1) -> Performance:
    slots = _DRAWN_GAINS // max(8, uplink.radio.sources) // shortened
    horizon = _SIMULATED_HORIZON // min(shortened, _PILOTS[-1])
    horizon = max(horizon, math.ceil(20 / float(policy.turns()[0].min())))
    return simulate(policy, UplinkEnv(uplink, CPU), seeded(shortened - 1, CPU), slots, horizon, 8)


def _evaluate(policy: FixedPower, uplink: Uplink) -> Performance:
    """Where no source's probabilities depend on the others' states, each is a chain of its own."""
    radio, rows = uplink.radio, policy.typical_rows()
    share, power = policy.turns()
    overlap = float(exact((rows.power > 0).sum(1) > 1).mean())

    def figures(events: Tensor) -> Performance:
        paid = uplink.solo_sent(power[:, None, None])[..., 0]  # a low battery skips its turn
        found = ignoring_state(radio, events, paid * share[:, None], (paid > 0) * share[:, None])
        peak = radio.on_air(rows).amax(0).maximum(radio.on_air(Transmission.of(power)))
        return replace(found, peak_power=peak, overlap_share=overlap)

    if _independent(radio):
        sent, silent = (uplink.solo_events(one[:, None, None]) for one in (power, 0 * power))
        return figures(torch.lerp(silent, sent, share[:, None, None, None])[:, :, 0])
    if radio.process.by_chance:
        with suppress(TooLargeError):
            return evaluate_exactly(_table(policy, radio), uplink)
        return _simulated(policy, uplink)

    def constant(success: Tensor) -> Performance:
        return figures(torch.stack([1 - success, success], -1)[:, None])

    try:
        if radio.sources > MOST_SOURCES_LISTED:
            raise TooLargeError("too many outcomes to list")
        law = uplink.outcome_probabilities(rows).mean(0)
        return constant(law @ exact(outcome_bits(radio.sources, CPU)))
    except TooLargeError:
        batches = _sampled_success(policy, uplink)
        success, doubt = batches.mean(0), margin(batches)
        found, worse = constant(success), constant((success - doubt).clamp(min=0))
        aoi, cost = worse.aoi - found.aoi, worse.cost - found.cost
        return replace(found, aoi_margin=aoi, cost_margin=cost, power_margin=0 * doubt)


def _sampled_success(policy: FixedPower, uplink: Uplink) -> Tensor:
    """Decoding rates [batches, N] on drawn gains."""
    env, generator = UplinkEnv(uplink, CPU), seeded(0, CPU)
    state = env.reset(_DRAWN_GAINS // _BATCHES // uplink.radio.sources)
    slots = (env.step(state, policy.act(state, generator), generator) for _ in range(_BATCHES))
    return torch.stack([exact(decoded).mean(0) for _, decoded in slots])
