"""Measured channel traces, read from the files that people really have."""

from aoitorch.traces.reader import Trace, read_trace

__all__ = ["Trace", "read_trace"]
