"""All of a model's terms at once, as blocks of one template matrix."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance.base import Chart, Structure


class JointStructure:
    """The terms' structures, with the place of each in theta and in the template.

    Parameters
    ----------
    structures : sequence of Structure
        In the order of theta.
    places : sequence of slice
        The rows and columns of each in the block-diagonal template.
    resolutions : sequence of float
        For each, the standard deviation that one group's rows can just tell from zero.
    entangled : bool
        Whether some effects that may not correlate have nearly collinear columns. They then
        stand in for each other, and the criterion is apt to have several minima.
    """

    def __init__(
        self,
        structures: Sequence[Structure],
        places: Sequence[slice],
        resolutions: Sequence[float],
        has_competing_effects: bool,
    ) -> None:
        self.structures, self.places, self.resolutions = structures, places, resolutions
        self.has_competing_effects = has_competing_effects
        ends = accumulate((len(structure.lower) for structure in structures), initial=0)
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.size = sum(structure.size for structure in structures)
        self.lower = np.concatenate([structure.lower for structure in structures])
        self.upper = np.concatenate([structure.upper for structure in structures])

    def split(self, theta: Floats) -> list[tuple[Structure, Floats]]:
        """Each term's structure with its own parameters."""
        return [(s, theta[span]) for s, span in zip(self.structures, self.spans, strict=True)]

    def assemble(self, blocks: Sequence[Floats]) -> Floats:
        """The template with a block for each term."""
        template = np.zeros((self.size, self.size))
        for place, block in zip(self.places, blocks, strict=True):
            template[place, place] = block
        return template

    def stack(self, derivatives: Sequence[Floats]) -> Floats:
        """Derivatives of the template, shape (k, D, D), from those of each term."""
        result = np.zeros((len(self.lower), self.size, self.size))
        for span, place, block in zip(self.spans, self.places, derivatives, strict=True):
            result[span, place, place] = block
        return result

    def factor(self, theta: Floats) -> Floats:
        """The lower-triangular template."""
        return self.assemble([structure.factor(own) for structure, own in self.split(theta)])

    def jacobian(self, theta: Floats) -> Floats:
        """The derivative of the template's Sigma in each element of theta."""
        return self.stack([structure.jacobian(own) for structure, own in self.split(theta)])

    def chart(self, theta: Floats) -> "JointChart":
        """Local coordinates around `theta`."""
        return JointChart(self, [structure.chart(own) for structure, own in self.split(theta)])

    def nearest(self, covariance: Floats) -> Floats:
        """The theta that comes near a template's diagonal blocks."""
        terms = zip(self.structures, self.places, strict=True)
        return np.concatenate([s.nearest(covariance[place, place]) for s, place in terms])

    def transformed(self, theta: Floats, matrices: Sequence[Floats]) -> Floats:
        """The theta for columns changed by one matrix for each term."""
        terms = zip(self.split(theta), matrices, strict=True)
        return np.concatenate([s.transformed(own, matrix) for (s, own), matrix in terms])


class JointChart:
    """A chart for each term; see `Chart` for the methods."""

    def __init__(self, structure: JointStructure, charts: Sequence[Chart]) -> None:
        self.structure, self.charts = structure, charts
        self.root = structure.assemble([chart.root for chart in charts])

    def theta(self) -> Floats:
        """The parameters at the origin."""
        return np.concatenate([chart.theta() for chart in self.charts])

    def directions(self) -> Floats:
        """The derivative of the template's Sigma in each coordinate."""
        return self.structure.stack([chart.directions() for chart in self.charts])

    def curvature(self, covariance_gradient: Floats) -> Floats:
        """tr(slope @ d2 Sigma), which is block-diagonal over terms."""
        joint = self.structure
        result = np.zeros((len(joint.lower), len(joint.lower)))
        for chart, span, place in zip(self.charts, joint.spans, joint.places, strict=True):
            result[span, span] = chart.curvature(covariance_gradient[place, place])
        return result

    def units(self) -> Floats:
        """A large step in each coordinate."""
        terms = zip(self.charts, self.structure.resolutions, strict=True)
        return np.concatenate([chart.units(resolution) for chart, resolution in terms])

    def moved(self, step: Floats) -> "JointChart":
        """The chart whose origin is at `step` in this one."""
        terms = zip(self.charts, self.structure.spans, strict=True)
        return JointChart(self.structure, [chart.moved(step[span]) for chart, span in terms])

    def snapped(self, fraction: float) -> "JointChart":
        """The chart on each boundary within `fraction` of the resolution, or else this one."""
        terms = zip(self.charts, self.structure.resolutions, strict=True)
        charts = [chart.snapped(fraction * resolution) for chart, resolution in terms]
        same = all(new is old for new, old in zip(charts, self.charts, strict=True))
        return self if same else JointChart(self.structure, charts)

    def collapsed(self) -> Iterator["JointChart"]:
        """For each term in turn, the chart with that term's least remaining axis at zero."""
        for k, chart in enumerate(self.charts):
            live = chart.spreads[chart.spreads > 1e-3 * self.structure.resolutions[k]]
            if len(live):
                charts = [
                    *self.charts[:k],
                    chart.snapped(1.001 * live.min()),
                    *self.charts[k + 1 :],
                ]
                yield JointChart(self.structure, charts)

    def shrunk(self) -> "JointChart | None":
        """A covariance that dwarfs the residual's, scaled down to one that does not."""
        joint = self.structure
        terms = zip(self.charts, joint.resolutions, strict=True)
        largest = max(chart.spreads.max() / resolution for chart, resolution in terms)
        if largest < 100:
            return None
        scalings = [np.eye(structure.size) * 3 / largest for structure in joint.structures]
        return joint.chart(joint.transformed(self.theta(), scalings))

    def smallest_spread(self) -> float:
        """The least standard deviation along any axis of any term."""
        return min(float(chart.spreads.min()) for chart in self.charts)

    def may_hide_descent(self) -> bool:
        """Whether any term's derivatives can miss a way down."""
        return any(chart.may_hide_descent() for chart in self.charts)
