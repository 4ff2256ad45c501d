"""What every part of a residual structure says about its parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from mixedformula._types import Floats

# Any step this small leaves the real part of a complex-step evaluation exact.
_COMPLEX_STEP = 1e-30


def derivative_along(
    function: Callable[[Floats], Floats], point: Floats, direction: Floats
) -> Floats:
    """Return the derivative of an analytic function along a direction, exact to rounding.

    The function is evaluated a tiny imaginary step away (Squire and Trapp 1998), so it must accept
    complex numbers, and may compare only their real parts.
    """
    return function(point + 1j * _COMPLEX_STEP * direction).imag / _COMPLEX_STEP


def jacobian(function: Callable[[Floats], Floats], point: Floats) -> Floats:
    """Return the derivatives of an analytic function's values, shape (values, len(point))."""
    return np.column_stack([derivative_along(function, point, axis) for axis in np.eye(len(point))])


class ResidualPart(ABC):
    """A correlation matrix or a variance function, with a map to its natural parameters.

    Attributes
    ----------
    names : list of str
        The name of each natural parameter. There are as many unbounded parameters.
    """

    names: list[str]

    @abstractmethod
    def natural(self, parameters: Floats) -> Floats:
        """Return the natural parameters for unbounded ones, which may be complex."""

    @abstractmethod
    def unbounded(self, natural: Floats) -> Floats:
        """Return the unbounded parameters for natural ones; some are not finite if none exist."""

    @abstractmethod
    def bounds(self) -> list[tuple[float, float]]:
        """Return the least and the greatest value of each natural parameter."""

    @abstractmethod
    def start(self, residuals: Floats) -> Floats:
        """Return unbounded parameters that roughly suit the (n,) residuals of a simpler fit."""

    def other_starts(self) -> list[Floats]:
        """Return unlike unbounded parameters, from which a search may reach other minima."""
        return []

    @property
    def has_several_minima(self) -> bool:
        """Whether other minima are common even in large data sets."""
        return False

    def units(self) -> Floats:
        """Return the length of a large step in each unbounded parameter."""
        return np.ones(len(self.names))

    def boundaries(self, parameters: Floats) -> list[str]:
        """Return a phrase for each parameter that has all but reached a bound."""
        return []
