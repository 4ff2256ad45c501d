"""The one interface of covariance structures.

A term's relative covariance is Sigma = root @ root.T. `theta` is its public parameter
vector, which has bounds. A chart gives local coordinates around one Sigma, which have none.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from mixedformula._types import Floats


class Chart(ABC):
    """Unbounded coordinates whose origin is one covariance matrix.

    Attributes
    ----------
    root : ndarray of shape (d, d)
        A square root of the matrix, not always triangular.
    spreads : ndarray
        Standard deviations along the matrix's own axes; a zero makes it singular.
    """

    root: Floats
    spreads: Floats

    @abstractmethod
    def theta(self) -> Floats:
        """The structure's parameters at the origin."""

    @abstractmethod
    def directions(self) -> Floats:
        """The derivative of Sigma in each coordinate, shape (k, d, d)."""

    @abstractmethod
    def curvature(self, covariance_gradient: Floats) -> Floats:
        """tr(slope @ d2 Sigma) for each pair of coordinates, shape (k, k)."""

    @abstractmethod
    def units(self, resolution: float) -> Floats:
        """A large step in each coordinate, for data that resolve an SD of `resolution`."""

    @abstractmethod
    def moved(self, step: Floats) -> "Chart":
        """The chart whose origin is at `step` in this one."""

    @abstractmethod
    def snapped(self, threshold: float) -> "Chart":
        """The chart on the boundary, if one is nearer than `threshold`, or else this one."""

    def may_hide_descent(self) -> bool:
        """Whether a way down from the origin can escape first and second derivatives."""
        return False


class Structure(ABC):
    """A family of covariance matrices of one size.

    Attributes
    ----------
    size : int
        The number of columns, d.
    lower, upper : ndarray
        The bounds of theta.
    signless : bool
        Whether theta beyond its bounds also gives a member of the family.
    """

    size: int
    lower: Floats
    upper: Floats
    is_sign_free: bool

    @abstractmethod
    def names(self, columns: Sequence[str]) -> list[str]:
        """A name for each element of theta."""

    @abstractmethod
    def factor(self, theta: Floats) -> Floats:
        """The lower-triangular factor Lambda."""

    @abstractmethod
    def jacobian(self, theta: Floats) -> Floats:
        """The derivative of Sigma in each element of theta, shape (k, d, d)."""

    @abstractmethod
    def chart(self, theta: Floats) -> Chart:
        """Local coordinates around `theta`."""

    @abstractmethod
    def nearest(self, covariance: Floats) -> Floats:
        """The theta of a member near a positive definite matrix."""

    @abstractmethod
    def whitening(self, moments: Floats) -> Floats:
        """A matrix W that brings columns z to unit scale as z @ W, and keeps the family.

        `moments` is an upper-triangular root of the columns' mean cross-products.
        """

    @abstractmethod
    def transformed(self, theta: Floats, matrix: Floats) -> Floats:
        """The theta of matrix @ Sigma @ matrix.T, for a whitening or its inverse."""

    def identified(self, moments: Floats) -> bool:
        """Whether columns with these `moments` can tell the family's members apart."""
        return bool(moments.any(axis=0).all())

    def linear_basis(self, theta: Floats) -> Floats:
        """As many changes of Sigma as parameters, which span the family, or its tangent plane."""
        return self.jacobian(theta)

    def random_axes(self, rng: np.random.Generator) -> Floats:
        """Orthonormal axes for a random starting point."""
        return np.linalg.qr(rng.normal(size=(self.size, self.size)))[0]

    def correlation(self, theta: Floats) -> float | None:
        """The one correlation parameter, in a structure that has it."""
        return None


def principal_axes(root: Floats) -> tuple[Floats, Floats]:
    """The left singular vectors and the singular values; NumPy's wrapper costs more than LAPACK."""
    axes, spreads, _, info = lapack.dgesvd(root)
    if info:
        raise np.linalg.LinAlgError("a covariance factor is not finite")
    return axes, spreads


def triangular_root(root: Floats) -> Floats:
    """The lower-triangular L with L @ L.T == root @ root.T; exact zeros mark a lost rank."""
    rows = np.flatnonzero(root.any(axis=1))
    result = np.zeros(root.shape)
    if len(rows):
        upper = np.triu(lapack.dgeqrf(root[rows][:, root.any(axis=0)].T)[0][: len(rows)])
        result[rows[:, None], rows[: len(upper)]] = upper.T * np.copysign(1.0, upper.diagonal())
    return result + 0.0  # no negative zeros
