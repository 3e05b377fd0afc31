"""What an age costs: one module for each `penalty` option."""

from aoitorch.model.penalties.base import Penalty

__all__ = ["Penalty"]
