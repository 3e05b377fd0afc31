"""A chain fitted to a measured trace, whose state is a function of the earlier readings."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from aoitorch.errors import InputError
from aoitorch.model.channels import Fading
from aoitorch.model.channels.trace import TraceFading
from aoitorch.model.shadowing.base import MOST_STATES, ShadowChain, Shadowing
from aoitorch.model.shadowing.trace_fit import MOST_SMOOTHING, FitQuality, StateRule, fit_rules
from aoitorch.model.tensors import CPU, exact, uniform
from aoitorch.settings import Real, Whole, per_source


@dataclass(frozen=True, eq=False, kw_only=True)
class TraceChain(ShadowChain):
    """What a rule makes of a trace: transitions and readings are counted, last row to first too.

    A state's share of the slots is therefore its share of the trace, and all states together give
    the trace's own distribution.
    """

    rule: StateRule
    fitted: TraceFading  # the trace that the rule and the levels come from
    played: TraceFading  # the true channel
    scale: float  # its mean gain, over the one that the rule takes for 0 dB
    _pools: dict[torch.device, tuple[Tensor, ...]] = field(default_factory=dict)

    def thresholds(self, fading: Fading, levels: int) -> list[Tensor]:
        gains, whole = self.fitted.trace.gains, fading.thresholds(levels)
        state, found = self.rule.states(gains), []
        for own in (np.sort(gains[state == q]) for q in range(self.rule.count)):
            quantiles = (
                np.unique(own[np.arange(1, levels) * len(own) // levels]) if len(own) else own
            )
            # A state in which nothing decodes may have any levels.
            found.append(exact(quantiles[quantiles > 0]) if quantiles.any() else whole)
        return found

    def sample(self, state: Tensor, following: Tensor, generator: torch.Generator) -> Tensor:
        if (device := generator.device) not in self._pools:
            pairs = [one for row in self.fadings for one in row if isinstance(one, TraceFading)]
            sizes = torch.tensor([len(one.sorted_gains) for one in pairs], device=CPU)
            parts = torch.cat([one.sorted_gains for one in pairs]).float(), sizes.cumsum(0), sizes
            self._pools[device] = tuple(part.to(device) for part in parts)
        readings, ends, sizes = self._pools[device]
        pair = (state * len(self.gains) + following).long()
        size = sizes[pair]
        back = torch.minimum((uniform(pair.shape, generator) * size).long() + 1, size)
        return readings[ends[pair] - back]

    def after_gain_change(self, factor: float) -> "TraceChain":
        return _chain(self.rule, self.played, self.fitted, self.scale * factor)

    @cached_property
    def quality(self) -> FitQuality:
        return FitQuality.of(self.rule, self.fitted.trace.gains)

    def fit_record(self) -> dict[str, Any]:
        return {
            "states": self.rule.count,
            **self.rule.model_dump(mode="json"),
            "gains_db": (10 * np.log10(self.gains)).tolist(),
            "transitions": [list(row) for row in self.transitions],
            **asdict(self.quality),
        }


@lru_cache(maxsize=64)
def _chain(
    rule: StateRule, true: TraceFading, fitted: TraceFading, scale: float = 1.0
) -> TraceChain:
    count, known, gains = rule.count, fitted.trace.gains, true.trace.gains
    state = rule.states(known)
    sizes = np.bincount(state, minlength=count).clip(min=1)
    means = (np.bincount(state, known, count) / sizes).clip(min=known[known > 0].min())
    state = rule.states(gains * scale)
    following, rows, fadings = np.roll(state, -1), [], []
    for q in range(count):
        # Another trace may never enter a state. Its row then matters to no long-run figure.
        here = state == q if (state == q).any() else np.ones_like(state, dtype=bool)
        readings, ends = gains[here] / means[q], following[here]
        rows.append(tuple((np.bincount(ends, minlength=count) / len(ends)).tolist()))
        parts = [readings[ends == end] if rows[q][end] else readings[:1] for end in range(count)]
        fadings.append(tuple(TraceFading(replace(true.trace, gains=part)) for part in parts))
    return TraceChain(
        tuple(means.tolist()),
        tuple(rows),
        tuple(fadings),
        rule=rule,
        fitted=fitted,
        played=true,
        scale=scale,
    )


@lru_cache(maxsize=16)
def _rules(
    traces: tuple[TraceFading, ...], states: int | None, smoothing: float | None
) -> dict[TraceFading, StateRule]:
    rules = fit_rules([one.trace.gains for one in traces], states, smoothing)
    return dict(zip(traces, rules, strict=True))


def _traces(fadings: Sequence[Fading], group: str) -> list[TraceFading]:
    traces = [one for one in fadings if isinstance(one, TraceFading)]
    if len(traces) < len(fadings):
        source = [isinstance(one, TraceFading) for one in fadings].index(False)
        raise InputError(
            f"shadowing=trace needs a measured trace for every source, and the {group} of source "
            f"{source + 1} is not one: use {group}=trace, or a run with another shadowing"
        )
    return traces


class Fitted(Shadowing):
    """A chain fitted to the trace of channel=trace, from earlier readings only."""

    name: str = "trace"
    states: Annotated[Whole, Field(ge=2, le=MOST_STATES)] | Literal["auto"] = Field(
        default="auto", description=f"a whole number, 2 to {MOST_STATES}, or auto"
    )
    """The number of states; auto takes the fewest that predict held-out readings well."""
    smoothing: Annotated[Real, Field(ge=0, le=MOST_SMOOTHING)] | Literal["auto"] = Field(
        default="auto", description=f"a number from 0 to {MOST_SMOOTHING}, or auto"
    )
    """The past's weight in the moving average that gives the state; 0 is the last reading alone."""
    rule: StateRule | tuple[StateRule, ...] | None = Field(
        default=None,
        description="null, or {smoothing:0.5,floor_db:-30,edges_db:[-3,2]} with rising edges, "
        "one rule or one for each source",
    )
    """A rule for the state that replaces the fit; a saved run keeps its fit here."""

    def chains(
        self, fadings: Sequence[Fading], assumed: Sequence[Fading]
    ) -> tuple[ShadowChain, ...]:
        true, fitted = _traces(fadings, "channel"), _traces(assumed, "assumed")
        rules: Sequence[StateRule]
        if self.rule is None:
            states = None if self.states == "auto" else self.states
            smoothing = None if self.smoothing == "auto" else self.smoothing
            found = _rules(tuple(dict.fromkeys(fitted)), states, smoothing)
            rules = [found[one] for one in fitted]
        else:
            rules = per_source(self.rule, len(true), "shadowing.rule")
            counts = {rule.count for rule in rules} | ({self.states} - {"auto"})
            if len(counts) > 1 or rules[0].count > MOST_STATES:
                raise InputError(
                    "shadowing.rule is not allowed: give every source the same number of edges, "
                    f"one fewer than shadowing.states and under {MOST_STATES}"
                )
        kinds = list(zip(rules, true, fitted, strict=True))
        made = {kind: _chain(*kind) for kind in dict.fromkeys(kinds)}
        return tuple(made[kind] for kind in (kinds if len(made) > 1 else made))

    def stored(self, chains: Sequence[ShadowChain]) -> Self:
        rules = tuple(chain.rule for chain in chains if isinstance(chain, TraceChain))
        return self.replace(rule=rules if len(rules) > 1 else rules[0])
