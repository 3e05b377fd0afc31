"""Stochastic gradient steps on the Lagrange multipliers."""

from torch import Tensor

from aoitorch.model.radio import Radio

_LOG_PRICE_RANGE = (-9.0, 14.0)


def log_price_step(log_price: Tensor, load: Tensor, step_size: Tensor | float) -> Tensor:
    """Move log β by the relative overspend, for loads = power/budget.

    Logarithms make one step size suit every scale. The clip keeps one burst from undoing a run.
    """
    return (log_price + step_size * (load - 1).clamp(max=2)).clamp(*_LOG_PRICE_RANGE)


def prices(log_price: Tensor, radio: Radio) -> Tensor:
    """β [..., N]. At a log price of 0, a source's whole budget costs one slot of its age."""
    return log_price.exp() * radio.weights / radio.budgets
