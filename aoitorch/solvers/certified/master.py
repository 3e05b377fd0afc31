"""The small linear programme that mixes known policies under the budgets."""

from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
_MOST_LOAD = 1e9  # a policy that overspends by more could fill only a negligible share of the time


class Mix(NamedTuple):
    cost: float
    weights: Array  # [J]
    prices: Array  # [N] per unit of load


def best_mix(costs: Array, loads: Array, box: tuple[Array, Array] | None = None) -> Mix:
    """Minimise Σ wⱼ·costsⱼ over distributions w with Σ wⱼ·loadsⱼ ≤ 1, for loads [J, N].

    With a `box`, the prices are confined to it: load may then be bought at its upper edge, and
    sold at its lower one.
    """
    count, sources = loads.shape
    scale = costs.min()
    matrix = np.column_stack([np.minimum(loads, _MOST_LOAD), np.ones(count)])
    objective = costs / scale
    upper = np.where(loads.max(1) < _MOST_LOAD, np.inf, 0.0)
    if box is not None:
        trade = np.eye(sources, sources + 1)
        matrix = np.vstack([matrix, trade, -trade])
        objective = np.concatenate([objective, -box[0] / scale, box[1] / scale])
        upper = np.full(len(objective), np.inf)

    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("threads", 1)
    solver.setOptionValue("primal_feasibility_tolerance", 1e-10)
    solver.setOptionValue("dual_feasibility_tolerance", 1e-10)
    solver.setOptionValue("small_matrix_value", 1e-12)
    none = np.zeros(0, dtype=np.int32)
    floors = np.append(np.full(sources, -np.inf), 1.0)
    solver.addRows(sources + 1, floors, np.ones(sources + 1), 0, none, none, np.zeros(0))
    rows = np.tile(np.arange(sources + 1, dtype=np.int32), len(matrix))
    starts = np.arange(0, matrix.size, sources + 1, dtype=np.int32)
    lower = np.zeros(len(matrix))
    solver.addCols(len(matrix), objective, lower, upper, matrix.size, starts, rows, matrix.ravel())
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        # The thriftiest policy is a valid answer; the gap then stays open, and is reported.
        thrifty = loads.max(1).argmin()
        return Mix(float(costs[thrifty]), np.eye(count)[thrifty], np.zeros(sources))
    solution = solver.getSolution()
    weights = np.maximum(solution.col_value, 0.0)
    prices = np.maximum(-np.array(solution.row_dual[:sources]), 0.0) * scale
    return Mix(float(weights @ objective * scale), weights[:count], prices)
