"""The interfaces of a covariance structure and of its charts.

A term has d columns and a relative covariance Sigma = root @ root.T. Its k parameters, theta, have
bounds. A chart has k coordinates too, which have none. G, or `covariance_gradient`, is the
derivative of a criterion with respect to Sigma.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy.linalg import lapack

from mixedformula._types import Floats


class Chart(ABC):
    """Coordinates without bounds, whose origin is one covariance matrix.

    Attributes
    ----------
    root : ndarray of shape (d, d)
        A root of the covariance at the origin. It need not be triangular.
    spreads : ndarray
        The standard deviations along the principal axes of that covariance.
    """

    root: Floats
    spreads: Floats

    @abstractmethod
    def theta(self) -> Floats:
        """Return the structure's parameters at the origin."""

    @abstractmethod
    def directions(self) -> Floats:
        """Return the derivative of Sigma in each coordinate, shape (k, d, d)."""

    @abstractmethod
    def curvature(self, covariance_gradient: Floats) -> Floats:
        """Return tr(G d2 Sigma) for each pair of coordinates, shape (k, k).

        This is the part of the criterion's Hessian that arises because Sigma is not linear in the
        coordinates.
        """

    @abstractmethod
    def units(self, resolution: float) -> Floats:
        """Return the length of a large step in each coordinate, given the term's resolution."""

    @abstractmethod
    def moved(self, step: Floats) -> "Chart":
        """Return the chart whose origin has the coordinates `step` in this one."""

    @abstractmethod
    def snapped(self, threshold: float) -> "Chart":
        """Return a chart on the boundary if one is within an SD of `threshold`, else this chart."""

    def may_hide_descent(self) -> bool:
        """Return whether the first two derivatives can miss a way down from the origin."""
        return False


class BatchChart(ABC):
    """The charts of one term for R responses at once, in which the root is linear.

    Each root is held as `axes * spreads`, and a step adds `axes` times a sum of `root_changes`.
    """

    @abstractmethod
    def axes_and_variances(self, covariances: Floats) -> tuple[Floats, Floats]:
        """Return the axes, and the (R, d) variances on them, of the members nearest to (R, d, d).

        The axes have the shape (R, d, d), or (d, d) if they are the same for all responses.
        """

    @abstractmethod
    def root_changes(self) -> Floats:
        """Return the derivative of the root, along its axes, in each coordinate: (k, d, d)."""

    @abstractmethod
    def theta(self, axes: Floats, spreads: Floats) -> Floats:
        """Return the structure's parameters for one response's axes and spreads."""


@dataclass(frozen=True)
class ReportedParameter:
    """A standard deviation or a correlation of one term, as intervals and profiles report it.

    Attributes
    ----------
    name : str
        The long name that lme4 gives it, without the grouping factor.
    kind : {"sd", "cor"}
    which : tuple of int
        The column of an SD, or the two columns of a correlation. It is empty for a correlation
        parameter that belongs to the whole term.
    """

    name: str
    kind: Literal["sd", "cor"]
    which: tuple[int, ...] = ()


class Structure(ABC):
    """A family of covariance matrices of one size.

    Attributes
    ----------
    name : str
        What a formula calls the structure.
    takes_hom, default_hom : bool
        Whether a formula may give the argument `hom`, and its value when it is not given.
    is_general : bool
        Whether every positive semi-definite matrix is a member.
    has_correlations : bool
        Whether the effects of a level can be correlated.
    is_serial : bool
        Whether the columns stand for successive times.
    is_sign_free : bool
        Whether a theta beyond its bounds also gives a member of the family.
    size : int
        The number of columns, d.
    hom : bool
        Whether all the columns share one standard deviation.
    lower, upper : ndarray of shape (k,)
        The bounds of theta.
    """

    name: ClassVar[str]
    takes_hom: ClassVar[bool] = True
    default_hom: ClassVar[bool] = False
    is_general: ClassVar[bool] = False
    has_correlations: ClassVar[bool] = True
    is_serial: ClassVar[bool] = False
    is_sign_free: ClassVar[bool] = False
    lower: Floats
    upper: Floats

    def __init__(self, size: int, hom: bool = False) -> None:
        self.size, self.hom = size, hom

    # What the search needs.

    @abstractmethod
    def factor(self, theta: Floats) -> Floats:
        """Return the lower-triangular root, Lambda."""

    @abstractmethod
    def jacobian(self, theta: Floats) -> Floats:
        """Return the derivative of Sigma in each element of theta, shape (k, d, d)."""

    @abstractmethod
    def chart(self, theta: Floats) -> Chart:
        """Return the chart whose origin is `theta`."""

    def batch_chart(self) -> BatchChart | None:
        """Return the charts for many responses at once, or None if each must be fitted alone."""
        return None

    @abstractmethod
    def nearest(self, covariance: Floats) -> Floats:
        """Return the theta of a member of the family that is near a positive definite matrix."""

    @property
    def has_competing_columns(self) -> bool:
        """Whether the family's own constraint gives the criterion several minima, for any data."""
        return False

    def random_axes(self, rng: np.random.Generator) -> Floats:
        """Return orthonormal axes for a random starting point, as the columns of a matrix."""
        return np.linalg.qr(rng.normal(size=(self.size, self.size)))[0]

    @abstractmethod
    def whitening(self, moments: Floats) -> Floats:
        """Return the matrix that whitens the term's columns when it multiplies them on the right.

        It must map the family onto itself. `moments` is the upper-triangular Cholesky factor of
        the columns' mean cross-products.
        """

    @abstractmethod
    def transformed(self, theta: Floats, matrix: Floats) -> Floats:
        """Return the theta of matrix @ Sigma @ matrix.T, for a whitening matrix or its inverse."""

    # What the checks of a model need.

    def identified(self, moments: Floats) -> bool:
        """Return whether columns with these `moments` (see `whitening`) can identify theta."""
        return bool(moments.any(axis=0).all())

    @classmethod
    def is_confounded_with_residual(cls, hom: bool) -> bool:
        """Return whether a term with one effect for each row cannot be told from the residual.

        That is so if adding a multiple of the identity to a member gives another member. It is
        not asked of a general structure, which a count of its effects already refuses.
        """
        return False

    # What reports and inference need.

    @abstractmethod
    def names(self, columns: Sequence[str]) -> list[str]:
        """Return a name for each element of theta, given the names of the term's columns."""

    def reported_parameters(self, columns: Sequence[str]) -> list[ReportedParameter]:
        """Return the term's standard deviations, and then its correlations if it has any."""
        labels = ["*"] if self.hom else columns
        return [ReportedParameter(f"sd_{label}", "sd", (j,)) for j, label in enumerate(labels)]

    def reported_value(self, theta: Floats, which: tuple[int, ...]) -> float:
        """Return a column's relative SD, or two columns' correlation (NaN if an SD is zero)."""
        rows = self.factor(theta)[list(which)]
        sds = np.linalg.norm(rows, axis=1)
        if len(which) == 1:
            return float(sds[0])
        return float(np.clip(rows[0] @ rows[1] / sds.prod(), -1, 1)) if sds.all() else np.nan

    def correlation(self, theta: Floats) -> float | None:
        """Return the correlation parameter of a structure that has just one, and otherwise None."""
        return None

    def correlation_bounds(self, which: tuple[int, ...]) -> tuple[float, float]:
        """Return the least and the greatest value of the reported correlation `which`."""
        return -1.0, 1.0

    def sds_that_mask(self, which: tuple[int, ...]) -> tuple[int, ...]:
        """Return each column whose SD, at zero, leaves the correlation `which` without effect."""
        return which

    @abstractmethod
    def constrained_chart(
        self, theta: Floats, whitening: Floats, which: tuple[int, ...], value: float, floor: float
    ) -> Chart:
        """Return a chart near the whitened `theta` that holds a reported parameter at `value`.

        `which` names the parameter, as in `ReportedParameter`, and `value` is on the scale of the
        data's columns. An SD that the chart could not move away from zero starts at `floor` or
        above.
        """

    def linear_basis(self, theta: Floats) -> Floats:
        """Return k changes of Sigma that span the family, or its tangent plane at `theta`."""
        return self.jacobian(theta)


def principal_axes(root: Floats) -> tuple[Floats, Floats]:
    """Return the principal axes of root @ root.T, and the spreads along them, largest first."""
    # NumPy's wrapper of this routine takes longer than the routine itself.
    axes, spreads, _, info = lapack.dgesvd(root)
    if info:
        raise np.linalg.LinAlgError("a covariance factor is not finite")
    return axes, spreads


def triangular_root(root: Floats) -> Floats:
    """Return the lower-triangular L with L @ L.T == root @ root.T.

    Rows and columns of `root` that are exactly zero give exact zeros, which mark a lost rank.
    """
    rows = np.flatnonzero(root.any(axis=1))
    result = np.zeros(root.shape)
    if len(rows):
        upper = np.triu(lapack.dgeqrf(root[rows][:, root.any(axis=0)].T)[0][: len(rows)])
        result[rows[:, None], rows[: len(upper)]] = upper.T * np.copysign(1.0, upper.diagonal())
    return result + 0.0  # Adding zero turns each negative zero into a positive one.
