"""The Hessian of a criterion, from differences of its exact gradient."""

import numpy as np

from mixedformula._types import Floats
from mixedformula.optimize.problem import Criterion, Position

# A share of each coordinate's large step: central differences then err by about its square.
_STEP = 2e-4


def hessian(criterion: Criterion, position: Position) -> Floats:
    """In the coordinates of the position's chart, and then the free parameters.

    The slope in the covariance is differenced, since it means the same in every chart.
    """
    chart = position.chart
    directions = chart.directions().reshape(len(chart.units()), -1)
    units = np.concatenate([chart.units(), criterion.free_units])
    slope = criterion.evaluate(chart.root, position.free).slope

    def gradient(step: Floats) -> Floats:
        moved = position.moved(step)
        evaluation = criterion.evaluate(moved.chart.root, moved.free)
        return np.concatenate([directions @ evaluation.slope.ravel(), evaluation.free_slope])

    result = np.array([gradient(step) - gradient(-step) for step in np.diag(_STEP * units)])
    result /= 2 * _STEP * units[:, None]
    result[: len(directions), : len(directions)] += chart.curvature(slope)
    return (result + result.T) / 2
