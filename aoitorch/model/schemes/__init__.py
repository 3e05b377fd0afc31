"""Ways to share the slot: one module for each `scheme` option."""

from aoitorch.model.schemes.base import Scheme, SeparableScheme

__all__ = ["Scheme", "SeparableScheme"]
