"""Where updates come from: one module for each `traffic` option."""

from aoitorch.model.traffic.base import Traffic

__all__ = ["Traffic"]
