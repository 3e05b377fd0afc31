"""What a run should say about a chain that was fitted to its traces."""

from aoitorch.model.shadowing.trace import TraceChain
from aoitorch.model.uplink import Uplink
from aoitorch.reporting import terminal
from aoitorch.traces.columns import quoted

# With n readings a chance of a half is known to 1/√n, relative, and the AoI follows that chance.
_FEWEST_READINGS = 100
_MOST_DRIFT_DB = 1.0
_LEAST_IMPROVEMENT = 0.01
_MOST_SHOWN = 12
_CHECK = "check it on another recording with evaluate's replay=true"


def report_fit(uplink: Uplink, verbose: bool) -> list[str]:
    """Say what `shadowing=trace` found, and return the reasons to doubt it."""
    fitted = (chain for chain in uplink.radio.ages.chains if isinstance(chain, TraceChain))
    chains, found = list(dict.fromkeys(fitted)), []
    for number, chain in enumerate(chains):
        title = quoted(chain.fitted.trace.label)
        if verbose and number < _MOST_SHOWN:
            terminal.say(_sentence(chain, title))
        found += [f"{title}: " * (len(chains) > 1) + doubt for doubt in _doubts(chain)]
    return list(dict.fromkeys(found))


def _sentence(chain: TraceChain, title: str) -> str:
    rule, quality = chain.rule, chain.quality
    basis = f"a moving average of the earlier readings (smoothing {rule.smoothing:g})"
    return (
        f"Fitted {rule.count} shadowing states to {title}, from "
        f"{basis if rule.smoothing else 'the last reading'}. They predict held-out readings with "
        f"an error of {quality.error_db:.2f} dB, against {quality.memoryless_error_db:.2f} dB "
        "without states."
    )


def _doubts(chain: TraceChain) -> list[str]:
    quality, found = chain.quality, []
    if quality.fewest_readings < _FEWEST_READINGS:
        found.append(
            f"the trace is too short for {chain.rule.count} shadowing states: one has only "
            f"{quality.fewest_readings} readings, so the promised figures may not hold; record a "
            "longer trace" + ", or lower shadowing.states" * (chain.rule.count > 2)
        )
    if quality.drift_db > _MOST_DRIFT_DB:
        found.append(
            f"the trace drifts: the mean levels of its fifths spread by {quality.drift_db:.1f} dB, "
            f"so the promised figures may not hold; {_CHECK}, and keep the budget with guard_slots"
        )
    if quality.error_db > quality.memoryless_error_db * (1 - _LEAST_IMPROVEMENT):
        found.append(
            "the earlier readings hardly predict the next one, so the shadowing states gain "
            "little: shadowing=none is simpler"
        )
    return found
