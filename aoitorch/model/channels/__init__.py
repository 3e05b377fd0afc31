"""Fading distributions: one module for each `channel` option."""

from aoitorch.model.channels.base import Channel, Fading

__all__ = ["Channel", "Fading"]
