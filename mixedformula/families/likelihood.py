"""A family bound to a response: all that the engine knows of either.

-2 log p(y | eta) is a deviance for each row plus a constant that does not depend on eta. A family
may have one further parameter, a dispersion or a shape, and phi is its logarithm.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mixedformula._types import Floats
from mixedformula.families.links import Link

if TYPE_CHECKING:
    from mixedformula.families.base import Family


@dataclass(frozen=True)
class RowDerivatives:
    """Each row's deviance and derivatives in eta; they are NaN where the mean is out of range.

    Attributes
    ----------
    deviance : ndarray of shape (n,)
        -2 log p, less the constant.
    score : ndarray of shape (n,)
        The first derivative of log p.
    observed, expected : ndarray of shape (n,)
        Minus the second derivative of log p, and its expectation over the response.
    weights : ndarray of shape (n,)
        Whichever of `observed` and `expected` is W in the Laplace approximation's determinant.
    weights_derivative : callable
        Returns the derivative of `weights`, which only a gradient needs.
    """

    deviance: Floats
    score: Floats
    observed: Floats
    expected: Floats
    weights: Floats
    weights_derivative: Callable[[], Floats]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of a response as a function of the linear predictor and phi.

    Attributes
    ----------
    family : Family
        The distribution, which does the calculations.
    link : Link
        The family's link, or the variant of it that has no edge.
    y : ndarray of shape (n,)
        The response on the scale of its mean; for the binomial, proportions.
    weights : ndarray of shape (n,)
        The prior weights; for the binomial, multiplied by the trials.
    precomputed : object
        Whatever the family calculates from the response once, and not at every evaluation.
    """

    family: "Family"
    link: Link
    y: Floats
    weights: Floats
    precomputed: Any = None

    @property
    def dispersed(self) -> bool:
        """Whether phi is the logarithm of a dispersion."""
        return self.family.has_dispersion

    @property
    def effective_rows(self) -> float:
        """The number of observations that the rows stand for."""
        return self.family._effective_rows(self.weights)

    @property
    def has_plateau(self) -> bool:
        """Whether the deviance levels off, so that the approximation's weights can be negative."""
        return self.family._has_plateau

    @property
    def is_binary(self) -> bool:
        """Whether the response is binomial, with only successes or only failures in each row."""
        return self.family._has_trials and not ((self.y > 0) & (self.y < 1)).any()

    def row_derivatives(self, eta: Floats, phi: float) -> RowDerivatives:
        """Return each row's deviance and its derivatives at the linear predictor `eta`."""
        return self.family._row_derivatives(self, eta, phi)

    def constant(self, phi: float) -> float:
        """Return the part of -2 log p, summed over the rows, that does not depend on eta."""
        return self.family._constant(self, phi)

    def starting_means(self) -> Floats:
        """Return means that are near the response and strictly inside its range."""
        return self.family._starting_means(self)

    def variance(self, mean: Floats, phi: float) -> Floats:
        """Return the variance function, which has neither weights nor dispersion in it."""
        return self.family.variance(mean, phi)

    def phi_derivatives(
        self, eta: Floats, rows: RowDerivatives, phi: float
    ) -> tuple[Floats, Floats | float]:
        """Return each row's derivatives in phi of -2 log p and of the logarithm of its score."""
        return self.family._phi_derivatives(self, eta, rows, phi)
