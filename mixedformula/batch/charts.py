"""Charts of the whole template around the covariances of many responses at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mixedformula._types import Bools, Floats, Ints
from mixedformula.covariance import BatchChart, JointStructure


def _term_charts(joint: JointStructure) -> Iterator[tuple[BatchChart, slice]]:
    """Yield each term's batch chart, with the term's place in the template."""
    for structure, place in zip(joint.structures, joint.places, strict=True):
        chart = structure.batch_chart()
        assert chart is not None, "can_batch admits only structures that have a batch chart"
        yield chart, place


@dataclass(frozen=True)
class Charts:
    """One chart of the template for each of R responses, in which the root is linear.

    Attributes
    ----------
    joint : JointStructure
        The terms' structures, each of which has a `BatchChart`.
    axes : ndarray of shape (R, D, D)
        The principal axes of each template, as columns.
    spreads : ndarray of shape (R, D)
        The standard deviations along those axes.
    """

    joint: JointStructure
    axes: Floats
    spreads: Floats

    @classmethod
    def around(cls, joint: JointStructure, covariances: Floats) -> "Charts":
        """Return the charts at the members of the family nearest to (R, D, D) templates."""
        axes, variances = np.zeros(covariances.shape), np.zeros(covariances.shape[:2])
        for chart, place in _term_charts(joint):
            of_term = covariances[:, place, place]
            axes[:, place, place], variances[:, place] = chart.axes_and_variances(of_term)
        return cls(joint, axes, np.sqrt(variances.clip(min=0)))

    @property
    def roots(self) -> Floats:
        """The root of each response's template, shape (R, D, D)."""
        return self.axes * self.spreads[:, None]

    @property
    def resolutions(self) -> Floats:
        """The resolution of the term that each axis belongs to, shape (D,)."""
        by_axis = np.zeros(self.joint.size)
        for place, resolution in zip(self.joint.places, self.joint.resolutions, strict=True):
            by_axis[place] = resolution
        return by_axis

    def moves(self) -> Floats:
        """Return each root's change for a large step in each coordinate, shape (R, k, D, D)."""
        changes = [chart.root_changes() for chart, _ in _term_charts(self.joint)]
        units = np.hypot(self.spreads, self.resolutions)
        return (self.axes * units[:, None])[:, None] @ self.joint.stack(changes)

    def take(self, rows: Ints | Bools) -> "Charts":
        """Return a copy of the charts of the responses that `rows` selects."""
        return Charts(self.joint, self.axes[rows], self.spreads[rows])

    def put(self, rows: Ints | Bools, other: "Charts") -> None:
        """Replace the charts of the responses that `rows` selects by those in `other`."""
        self.axes[rows], self.spreads[rows] = other.axes, other.spreads

    def theta(self, row: int) -> Floats:
        """Return the whitened theta of response number `row`."""
        axes, spreads = self.axes[row], self.spreads[row]
        terms = _term_charts(self.joint)
        return np.concatenate(
            [chart.theta(axes[place, place], spreads[place]) for chart, place in terms]
        )
