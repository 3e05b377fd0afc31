"""Slow changes of gain that the scheduler knows: one module for each `shadowing` option."""

from aoitorch.model.shadowing.base import ShadowChain, Shadowing

__all__ = ["ShadowChain", "Shadowing"]
