"""The Hessian of a criterion, from differences of its exact gradient."""

import numpy as np

from mixedformula._types import Floats
from mixedformula.optimize.problem import Criterion, Position

# The differences span this share of each coordinate's large step, and err by about its square.
_STEP = 2e-4


def hessian(criterion: Criterion, position: Position) -> Floats:
    """Return the Hessian in the coordinates of the chart and then the unbounded parameters.

    The central differences are taken of G, the gradient in the covariance, which means the same in
    every chart. The chart's curvature is then added exactly.
    """
    chart = position.chart
    directions = chart.directions().reshape(len(chart.units()), chart.root.size)
    units = np.concatenate([chart.units(), criterion.unbounded_units])
    covariance_gradient = criterion.evaluate(chart.root, position.unbounded).covariance_gradient

    def gradient(step: Floats) -> Floats:
        moved = position.moved(step)
        evaluation = criterion.evaluate(moved.chart.root, moved.unbounded)
        return np.concatenate(
            [directions @ evaluation.covariance_gradient.ravel(), evaluation.unbounded_gradient]
        )

    result = np.array([gradient(step) - gradient(-step) for step in np.diag(_STEP * units)])
    result /= 2 * _STEP * units[:, None]
    result[: len(directions), : len(directions)] += chart.curvature(covariance_gradient)
    return (result + result.T) / 2
