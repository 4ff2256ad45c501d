"""Correlation functions of a distance in time or space (Cressie 1993, section 2.3).

The first unbounded parameter is the logarithm of the range over the typical distance between
neighbours, so that the units of the coordinates do not matter. The second, if there is one, is the
logit of the nugget, which is the share of the variance that even the nearest rows do not share.
"""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance.residual.functions import (
    NEAR_LIMIT,
    STRONGEST_START,
    WEAKEST_START,
    CorrelationFunction,
    Correlogram,
)

# The first start has the first nugget, and further starts have each in turn.
_START_NUGGETS = (0.2, 0.6)
# A range is reported as infinite if, nugget aside, even the farthest rows correlate this much.
_UNDIMINISHED = 0.999


class OfDistance(CorrelationFunction):
    """A correlation that falls with the distance over a range, perhaps from below 1.

    Attributes
    ----------
    n_start_ranges : int
        The number of ranges from which further starts are made.
    """

    n_start_ranges: ClassVar[int] = 3

    def __init__(self, typical_distance: float, has_nugget: bool) -> None:
        self.typical_distance, self.has_nugget = typical_distance, has_nugget
        self.names = ["range", "nugget"] if has_nugget else ["range"]

    @abstractmethod
    def decay(self, relative: Floats) -> Floats:
        """Return the correlation, without any nugget, at distances divided by the range."""

    @abstractmethod
    def start_range(self, near: float) -> float:
        """Return a first range in typical distances, given the correlation of near rows."""

    def _decay_at(self, parameters: Floats, distances: Floats) -> Floats:
        """Return the correlations at some distances, without any nugget."""
        return self.decay(distances / self.typical_distance * np.exp(-parameters[0]))

    def correlations(self, parameters: Floats, separations: Floats) -> Floats:
        """Return the correlation at each distance."""
        decay = self._decay_at(parameters, separations)
        if not self.has_nugget:
            return decay
        return np.where(separations > 0, decay / (1 + np.exp(parameters[1])), 1.0)

    def natural(self, parameters: Floats) -> Floats:
        """Return the range, and the nugget if there is one."""
        nugget = 1 / (1 + np.exp(-parameters[1:]))
        return np.append(self.typical_distance * np.exp(parameters[0]), nugget)

    def unbounded(self, natural: Floats) -> Floats:
        """Return the unbounded parameters for a range, and a nugget if there is one."""
        nugget = natural[1:]
        return np.log(np.append(natural[0] / self.typical_distance, nugget / (1 - nugget)))

    def bounds(self) -> list[tuple[float, float]]:
        """Return the bounds of the range, and of the nugget if there is one."""
        return [(0.0, np.inf), (0.0, 1.0)][: len(self.names)]

    def _parameters(self, relative_range: float, nugget: float) -> Floats:
        """Return the parameters for a range in typical distances, and a nugget if there is one."""
        return np.log([relative_range, nugget / (1 - nugget)])[: len(self.names)]

    def start(self, sample: Correlogram) -> Floats:
        """Return a range that suits the sample correlation of near rows."""
        near = np.clip(sample.mean_up_to(self.typical_distance), WEAKEST_START, STRONGEST_START)
        return self._parameters(self.start_range(near), _START_NUGGETS[0])

    def other_starts(self, separations: Floats) -> list[Floats]:
        """Return ranges from about the least distance to the greatest, with unlike nuggets."""
        relative = separations[separations > 0] / self.typical_distance
        ranges = np.geomspace(self.start_range(0.3), 2 * relative.max(), self.n_start_ranges)
        if relative.min() < 0.1:  # a few very near rows can call for a range to themselves
            ranges = np.append(ranges, self.start_range(0.3) * relative.min())
        return [
            self._parameters(relative_range, _START_NUGGETS[k % len(_START_NUGGETS)])
            for k, relative_range in enumerate(ranges)
        ]

    def boundaries(self, parameters: Floats, separations: Floats) -> list[str]:
        """Return a phrase if no correlation is left, if it never falls, or if the nugget is 0."""
        distances = separations[separations > 0]
        if self.correlations(parameters, distances[:1])[0] < NEAR_LIMIT:
            return ["even the nearest residuals are uncorrelated"]
        if self._decay_at(parameters, distances[-1:])[0] > _UNDIMINISHED:
            return ["the range of the residuals' correlation is infinite"]
        if self.has_nugget and self.natural(parameters)[1] < NEAR_LIMIT**2:
            return ["the nugget is 0"]
        return []


class ExponentialDecay(OfDistance):
    """The correlation exp(-distance / range)."""

    def __init__(self, typical_distance: float, has_nugget: bool) -> None:
        super().__init__(typical_distance, has_nugget)
        self.is_markov = not has_nugget
        self.has_several_minima = has_nugget

    def decay(self, relative: Floats) -> Floats:
        """Return exp(-d) for each distance d over the range."""
        return np.exp(-relative)

    def start_range(self, near: float) -> float:
        """Return the range, in typical distances, at which neighbours have this correlation."""
        return float(-1 / np.log(near))


class ContinuousFirstOrder(ExponentialDecay):
    """The correlation Phi ** distance, which is the exponential one under another parameter."""

    def __init__(self, typical_distance: float) -> None:
        super().__init__(typical_distance, has_nugget=False)
        self.names = ["Phi"]

    def natural(self, parameters: Floats) -> Floats:
        """Return Phi, the correlation at a distance of 1."""
        return np.exp(-1 / super().natural(parameters))

    def unbounded(self, natural: Floats) -> Floats:
        """Return the unbounded parameter for Phi."""
        return super().unbounded(-1 / np.log(natural))

    def bounds(self) -> list[tuple[float, float]]:
        """Return the bounds of Phi, which are 0 and 1."""
        return [(0.0, 1.0)]


class GaussianDecay(OfDistance):
    """The correlation exp(-(distance / range) ** 2)."""

    has_several_minima = True
    n_start_ranges = 5

    def decay(self, relative: Floats) -> Floats:
        """Return exp(-d^2) for each distance d over the range."""
        return np.exp(-(relative**2))

    def start_range(self, near: float) -> float:
        """Return the range, in typical distances, at which neighbours have this correlation."""
        return float((-np.log(near)) ** -0.5)


class SphericalDecay(OfDistance):
    """The spherical correlation, which reaches 0 at the range."""

    has_several_minima = True
    # The criterion has a kink wherever the range passes a distance (Warnes and Ripley 1987).
    n_start_ranges = 10

    def decay(self, relative: Floats) -> Floats:
        """Return 1 - 1.5 d + 0.5 d^3 for each distance d over the range, and 0 beyond d = 1."""
        return np.where(relative.real < 1, 1 - 1.5 * relative + 0.5 * relative**3, 0.0)

    def start_range(self, near: float) -> float:
        """Return about the range, in typical distances, at which neighbours correlate so much."""
        return 1.5 / (1 - near)
