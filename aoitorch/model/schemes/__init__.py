"""Ways to share the slot: one module for each `scheme` option."""

from aoitorch.model.schemes.base import Scheme, SeparableScheme
from aoitorch.model.schemes.subchannels import SubchannelScheme

__all__ = ["Scheme", "SeparableScheme", "SubchannelScheme"]
