"""What a run should say about its channel."""

from pathlib import Path

from aoitorch.model.channels.trace import TraceFading
from aoitorch.model.uplink import Uplink


def report_channel(uplink: Uplink, folder: Path | None, verbose: bool) -> list[str]:
    """The warnings of the uplink's traces."""
    traces = [one for one in dict.fromkeys(uplink.fadings) if isinstance(one, TraceFading)]
    return [warning for fading in traces for warning in fading.trace.warnings]
