"""Age-of-information power control for OMA and NOMA uplinks. The Python API is `aoitorch.api`."""

import importlib
from types import ModuleType

__version__ = "0.1.0"


def __getattr__(name: str) -> ModuleType:
    """`aoitorch.api` imports torch, so it waits for its first use."""
    if name == "api":
        return importlib.import_module("aoitorch.api")
    raise AttributeError(f"aoitorch has no attribute {name!r}: its API is in aoitorch.api")


def __dir__() -> list[str]:
    return sorted({*globals(), "api"})
