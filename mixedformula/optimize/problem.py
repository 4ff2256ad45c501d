"""What an optimizer sees of a criterion."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance import JointChart, JointStructure

# A further decrease of the criterion below this does not matter to any inference.
MATTERS = 1e-4


class Evaluation(Protocol):
    """A criterion at one point. `noise` is about the rounding error of `value`.

    It may also have `other_starts(root, free)`, which lists the templates and free parameters near
    which there may be other minima.
    """

    value: float
    noise: float

    @property
    def covariance_gradient(self) -> Floats:
        """The derivative in the template's covariance, shape (D, D)."""

    @property
    def unbounded_gradient(self) -> Floats:
        """The derivative in the free parameters, shape (f,)."""

    def information(self, directions: Floats) -> Floats:
        """Approximate curvature along k changes of covariance and then the free parameters."""


class Criterion(Protocol):
    """A function of a covariance template, and of free parameters that have no bounds.

    `unbounded_units` is a large step in each free parameter. `start_sizes` are the standard
    deviations, in units of a term's resolution, from which further starts are worth making.
    """

    structure: JointStructure
    unbounded_units: Floats
    start_sizes: tuple[float, ...]

    @property
    def flops(self) -> float:
        """The cost of an evaluation with its derivatives."""

    def evaluate(self, root: Floats, unbounded: Floats) -> Evaluation:
        """Evaluate, or raise LinAlgError where the criterion cannot be computed."""


@dataclass(frozen=True)
class Position:
    """A covariance, as the origin of a chart, with values of the free parameters."""

    chart: JointChart
    unbounded: Floats

    def moved(self, step: Floats) -> "Position":
        """Step in the chart's coordinates, and then in the free parameters."""
        count = len(step) - len(self.unbounded)
        return Position(self.chart.moved(step[:count]), self.unbounded + step[count:])


@dataclass(frozen=True)
class OptimalityCheck:
    """How near a point is to a minimum; the defaults stand for one not yet checked.

    Attributes
    ----------
    remaining : float
        How much lower the criterion is expected or found to be nearby.
    gradient : float
        The largest derivative in a relative change of any parameter.
    curvature : float
        The least eigenvalue of the curvature on that scale; a negative one is a way down.
    """

    remaining: float = np.inf
    gradient: float = np.nan
    curvature: float = np.nan


@dataclass(frozen=True)
class Outcome:
    """Where one run of an optimizer ended, and why.

    It is `blocked` if the criterion still falls toward points where it cannot be computed.
    """

    position: Position
    evaluation: Evaluation
    iterations: int
    message: str
    finished: bool
    check: OptimalityCheck = OptimalityCheck()
    blocked: bool = False


Observer = Callable[[int, float, Position], None]


class CountedCriterion:
    """A criterion with a budget of evaluations, and someone to tell of each iteration."""

    def __init__(self, criterion: Criterion, budget: float, observer: Observer | None) -> None:
        self.criterion, self.budget, self.observer = criterion, budget, observer
        self.evaluations = 0

    @property
    def exhausted(self) -> bool:
        """Whether the budget is spent."""
        return self.evaluations >= self.budget

    def evaluate(self, root: Floats, unbounded: Floats) -> Evaluation | None:
        """Evaluate; None stands for an infinite value."""
        self.evaluations += 1
        try:
            return self.criterion.evaluate(root, unbounded)
        except np.linalg.LinAlgError:
            return None

    def at(self, position: Position) -> Evaluation | None:
        """Evaluate at a position."""
        return self.evaluate(position.chart.root, position.unbounded)

    def report(self, iteration: int, value: float, position: Position) -> None:
        """Tell the observer, if there is one."""
        if self.observer is not None:
            self.observer(iteration, value, position)
