"""Long-run figures by simulation, and the choice between that and exact evaluation."""

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from aoitorch import progress, stopping
from aoitorch.envs.batched import UplinkEnv
from aoitorch.errors import TooLargeError
from aoitorch.evaluation.chain import markov_chain
from aoitorch.evaluation.exact import evaluate_exactly
from aoitorch.evaluation.performance import BUDGET_MARGIN, Performance
from aoitorch.evaluation.space import state_space
from aoitorch.evaluation.tail import AgeTail
from aoitorch.model.action import Transmission
from aoitorch.model.ages import SLOT_AGE_OFFSET
from aoitorch.model.process import Process
from aoitorch.model.radio import Radio
from aoitorch.model.rules import check_actions
from aoitorch.model.states import State
from aoitorch.model.tensors import CPU, exact, seeded, tally
from aoitorch.model.uplink import Uplink
from aoitorch.policies.base import Policy
from aoitorch.policies.table import table_of

FEWEST_COPIES = 32
_MOST_GAINS_IN_ALL = 4 * 10**7
_TURNS_IN_A_RUN, _LONGEST_HORIZON = 100, 100_000
_MOST_GAINS_AT_ONCE = 2**17
_MOST_STEPS_SUMMED, _MOST_VALUES_SUMMED = 128, 2**20  # at once, in float32
_SPARE_ERRORS = 2.0  # standard errors: a mean of few cycles is skewed to the right
_RULE_OF_THREE = 3  # the 95% upper limit on the mean of a count that was 0
_SETTLED = 1e-3  # a drift of this share is not worth a warning
_EXTENSION = 0.2  # of its length so far, when a run goes on


class Leeway(NamedTuple):
    """How far the horizon may move, for a policy whose virtual queues hold it to the budgets."""

    shortest: int  # on a request to stop
    longest: int  # while a source seems to overspend
    first_alike: Tensor  # [N] as the uplink has it; such a policy gives alike sources one power


def simulate(
    policy: Policy,
    env: UplinkEnv,
    generator: torch.Generator,
    slots: int = 4_000_000,
    horizon: int = 4000,
    fewest_copies: int = FEWEST_COPIES,
    bound: float | None = None,
    leeway: Leeway | None = None,
) -> Performance:
    """Average about `slots` slots, over independent runs from the start state.

    Each run counts `horizon` slots, after a warm-up of a quarter of that. The confidence intervals
    come from the spread between runs, so correlation within a run does not narrow them. Progress
    is reported with the running gap to `bound`, if one is given.
    """
    policy, radio = policy.to(env.device), env.radio
    copies = max(fewest_copies, math.ceil(slots / horizon))
    batches = math.ceil(copies * radio.sources / _MOST_GAINS_AT_ONCE)
    counts, size = _Counts(radio), math.ceil(copies / batches)
    runs = []
    for batch in range(batches):
        with progress.step(batch, batches):
            runs.append(_run(policy, env, generator, size, horizon, counts, bound, leeway))
    halves, means = (torch.cat(part, -2) for part in zip(*runs, strict=True))
    age, cost, power, sending, overlap = means
    weights, aoi = exact(radio.weights.cpu()), age + SLOT_AGE_OFFSET
    # Whether the two halves of the runs differ is judged by the ages, or else by the cost.
    process = radio.process
    has_age, aoi = process.has_age, aoi.where(exact(process.with_age) > 0, torch.nan)
    level, watched = (aoi, halves[:, 0]) if has_age else (cost, halves[:, 1])
    drift = (watched[1] - watched[0]) @ weights
    allowed = _SETTLED * float((level @ weights).mean())
    settled = bool(drift.mean().abs() <= 2 * margin(drift) + allowed)
    if settled and counts.outcomes:  # a table may have states that no run was long enough to reach
        miss = counts.long_run_cost() - float(cost.mean(0) @ weights)
        settled = abs(miss) <= 2 * float(margin(cost @ weights)) + allowed
    power, power_margin = _pooled(power, leeway and leeway.first_alike)
    shares = counts.ages / counts.ages.sum(1, keepdim=True)
    return Performance(
        aoi=float(aoi.mean(0) @ weights),
        aoi_per_source=aoi.mean(0),
        cost=float(cost.mean(0) @ weights),
        cost_per_source=cost.mean(0),
        power=power,
        peak_power=counts.peak_power,
        cap_share=shares[:, process.max_age - 1 :].sum(1) * (process.max_age > 1),
        send_share=sending.mean(0),
        overlap_share=float(overlap.mean()),
        tail=AgeTail.of(shares, counts.decoded_age / counts.decoded) if has_age else None,
        aoi_margin=float(margin(aoi @ weights)),
        power_margin=power_margin,
        cost_margin=float(margin(cost @ weights)),
        settled=settled,
        own_cost=None if radio.max_cost is None else _own_cost(cost, env.uplink, horizon),
    )


def _own_cost(means: Tensor, uplink: Uplink, horizon: int) -> tuple[Tensor, Tensor]:
    """`_pooled` for the guarantees. A cost that was never met may still be due 3 times in all."""
    first = uplink.first_alike()
    cost, doubt = _pooled(means, first)
    slots = horizon * len(means) * first.bincount()[first]
    return cost, doubt.maximum(exact(_RULE_OF_THREE * uplink.radio.process.cost_scale / slots))


def _pooled(means: Tensor, first_alike: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each source's cost or power, and its margin [N], from the means of the runs [runs, N].

    The highest of many alike sources is mostly the unluckiest. So they share their mean, unless
    one of them stands out by more than the largest of as many normal errors would.
    """
    if first_alike is not None:
        shared = partial(mean_of_alike, first_alike=first_alike)
        together = shared(means)
        error = (shared((means - together).var(0)) / len(means)).sqrt()
        usual = (2 * exact(first_alike.bincount()[first_alike]).log()).sqrt() + _SPARE_ERRORS
        apart = shared(exact((means - together).mean(0).abs() > usual * error)) > 0
        means = means.where(apart, together)
    return means.mean(0), margin(means)


def mean_of_alike(values: Tensor, first_alike: Tensor) -> Tensor:
    """Values [..., N], each replaced by the mean over the sources that are like its own."""
    total = torch.zeros_like(values).index_add_(-1, first_alike, values)
    return total[..., first_alike] / first_alike.bincount()[first_alike]


def margin(samples: Tensor) -> Tensor:
    """The half-width of Student's 95% interval for the mean over the first axis."""
    from scipy.special import stdtrit  # slow to import, and `solve` never gets here

    count = len(samples)
    return float(stdtrit(count - 1, 0.975)) * samples.std(0) / math.sqrt(count)


class _Counts:
    """What is pooled over all runs, for each source. Float64, on the CPU."""

    def __init__(self, radio: Radio) -> None:
        self.radio, zeros = radio, exact([0.0] * radio.sources)
        self.ages = zeros[:, None].clone()  # [N, oldest age seen]
        self.peak_power, self.decoded, self.decoded_age = zeros, zeros.clone(), zeros.clone()
        # For sources that follow a table: each class's outcomes [S, E], weighted, and its sources.
        self.outcomes: dict[Process, tuple[Tensor, list[int]]] = {}
        tables = radio.process.with_chains(())
        for source in range(radio.sources if tables.max_age == 1 else 0):
            empty = zeros.new_zeros(tables.count(), tables.outcome_count), list[int]()
            self.outcomes.setdefault(tables.class_of(source), empty)[1].append(source)

    def add(self, state: State, decoded: Tensor, action: Transmission) -> None:
        """Take in slots [T × copies, N]."""
        check_actions(self.radio, action)
        on_air = self.radio.on_air(action).amax(0).cpu()
        self.peak_power = torch.maximum(self.peak_power, exact(on_air))
        if self.outcomes:
            process, weights = self.radio.process, exact(self.radio.weights.cpu())
            outcome = process.outcome(process.units_of(action.power), decoded)
            cell = (process.index(state.unshadowed()) * process.outcome_count + outcome).cpu()
            for counts, own in self.outcomes.values():
                tally(counts, cell[:, own], weights[own].expand(len(cell), -1))
        age, decoded = state.age, decoded.float()
        self.decoded += decoded.sum(0).cpu()
        self.decoded_age += (decoded * age).sum(0).cpu()
        age, (sources, listed) = age.cpu(), self.ages.shape
        if (oldest := int(age.max())) > listed:
            self.ages = torch.nn.functional.pad(self.ages, (0, oldest - listed))
        # Source by source, so that each one's counts stay in the cache.
        added = self.ages.new_ones(()).expand(sources, len(age))
        self.ages.scatter_add_(1, (age - 1).T.long(), added)

    def long_run_cost(self) -> float:
        """The weighted cost of table sources that have each outcome as often as was seen.

        Runs that have settled give the same cost, whatever the policy. A state that was not seen
        gets the outcomes of all states together, where it can have those.
        """
        total = 0.0
        for table, (counts, own) in self.outcomes.items():
            space, usual = state_space(table, 1), counts.sum(0)
            units = (torch.arange(len(usual), device=CPU) + 1) // 2
            usual = (usual + (units == 0) * 1e-9) * (units <= space.states.room)
            seen = counts.where(counts.any(1, keepdim=True), usual)
            chain = markov_chain(space, seen / seen.sum(1, keepdim=True))
            cost = float(chain.occupancy @ table.cost(space.states, torch.float64)[:, 0])
            total += cost * float(self.radio.weights[own].sum())
        return total


@torch.no_grad()
def _run(
    policy: Policy,
    env: UplinkEnv,
    generator: torch.Generator,
    copies: int,
    horizon: int,
    counts: _Counts,
    bound: float | None,
    leeway: Leeway | None,
) -> tuple[Tensor, Tensor]:
    """Means [5, copies, N] of age, cost, power, sending and overlap: in each half, and in all."""

    def is_over(slots: int) -> bool:
        """Whether the warm-up, or a stretch of the runs, ends early after so many slots."""
        return leeway is not None and 2 * slots >= leeway.shortest and stopping.is_due()

    def next_stretch() -> int:
        """The slots to count next: two halves, and then more while a source seems to overspend."""
        if len(lengths) < 2:
            return max(1, horizon // 2)
        if leeway is None:
            return 0
        power, _ = _pooled(sum(totals[1:], totals[0])[2] / sum(lengths), leeway.first_alike)
        over = radio.limited.cpu() & (power > (1 + BUDGET_MARGIN) * radio.budgets.cpu())
        more = min(math.ceil(_EXTENSION * sum(lengths)), leeway.longest - sum(lengths))
        return more if more > 1 and over.any() and not stopping.is_due() else 0

    state, radio = env.reset(copies, generator), env.radio
    policy.start()
    for slot in range(horizon // 4):
        action = policy.act(state, generator)
        if not slot:  # at once, rather than after the warm-up
            check_actions(radio, action)
        state, _ = env.step(state, action, generator)
        if slot % _MOST_STEPS_SUMMED == 0:
            progress.report("Simulating", 0.1 * slot / (horizon // 4))
            if is_over(slot):
                break
    lengths, totals, weights = list[int](), list[Tensor](), exact(radio.weights.cpu())
    block = max(1, min(_MOST_STEPS_SUMMED, _MOST_VALUES_SUMMED // state.shape.numel()))
    while stretch := next_stretch():
        lengths.append(0)
        totals.append(weights.new_zeros(5, *state.shape))
        while lengths[-1] < stretch and not is_over(lengths[-1]):
            counted = sum(lengths)
            cost = sum(float(one[1].mean(0) @ weights) for one in totals) / max(1, counted)
            done = counted / (counted + horizon if leeway else horizon)
            progress.report(
                "Simulating", 0.1 + 0.9 * done, cost / bound - 1 if bound and cost else None
            )
            slots = []
            for _ in range(min(block, stretch - lengths[-1])):
                action = radio.sendable(policy.act(state, generator), state)
                following, decoded = env.step(state, action, generator)
                slots.append((state, decoded, action))
                state = following
            lengths[-1] += len(slots)
            states, decodings, actions = zip(*slots, strict=True)
            seen = type(state)(*map(torch.cat, zip(*states, strict=True)))
            action = Transmission(*map(torch.cat, zip(*actions, strict=True)))
            counts.add(seen, torch.cat(decodings), action)
            costs, active = radio.process.cost(seen), action.power > 0
            several = active.sum(-1, keepdim=True) > 1
            parts = seen.age.float(), costs, action.power, active, several
            for own, part in zip(totals[-1], parts, strict=True):
                own += part.view(len(slots), copies, -1).sum(0).cpu()
    sums, ends = torch.stack(totals).cumsum(0), exact(lengths).cumsum(0)
    middle = (ends[:-1] - ends[-1] / 2).abs().argmin()
    halves = sums[middle] / ends[middle], (sums[-1] - sums[middle]) / (ends[-1] - ends[middle])
    return torch.stack(halves), sums[-1] / ends[-1]


def assess(
    policy: Policy, uplink: Uplink, device: torch.device = CPU, seed: int = 0
) -> Performance:
    """A policy's figures on the true channel: exact where its states allow, otherwise simulated."""
    with suppress(TooLargeError):
        if (table := table_of(policy)) is not None:
            return evaluate_exactly(table, uplink)
    env, sources = UplinkEnv(uplink, device), uplink.radio.sources
    slots, horizon, copies = run_lengths(8_000_000 // max(2, min(sources, 8)), uplink.radio)
    return simulate(policy, env, seeded(seed, device), slots, horizon, copies)


def run_lengths(slots: int, radio: Radio) -> tuple[int, int, int]:
    """The slots, horizon and fewest runs for `simulate`, given the slots for a few sources.

    Many sources get fewer runs, as their sum is steadier, but runs that span many turns of each.
    """
    horizon = min(_LONGEST_HORIZON, max(4000, _TURNS_IN_A_RUN * radio.sources // radio.subchannels))
    horizon = 4000 if radio.separable else horizon
    slots = min(slots, _MOST_GAINS_IN_ALL // radio.sources)
    return slots, horizon, min(FEWEST_COPIES, max(4, slots // horizon))
