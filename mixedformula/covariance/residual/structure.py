"""The whole covariance of the residuals, R = D C D: its family, and its value at a point.

Sigma is profiled out, so only the ratios of the rows' SDs matter. The variance functions are
therefore divided by their geometric mean. Without that, a change in a parameter would also rescale
all of R, by an amount that depends on a covariate's origin, and theta would have to follow it.
`ResidualStructure.anchored` restores the scale that the user's functions define.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from mixedformula._types import Floats, Ints
from mixedformula.covariance.residual.base import ResidualPart
from mixedformula.covariance.residual.correlation import Correlation, Uncorrelated
from mixedformula.covariance.residual.variances import VarianceFunction


class ResidualStructure:
    """A family of residual covariances for the rows of one data set.

    Its methods take and give the unbounded parameters that are estimated, and no fixed ones.

    Parameters
    ----------
    correlation : Correlation
        The family of C.
    variances : sequence of VarianceFunction
        The functions, whose SDs multiply.
    weights : ndarray of shape (n,), optional
        Known weights, which divide the variances.
    fixed : dict, optional
        The unbounded parameters at which a part is held, by its position among the `parts`.
    is_linear : bool
        Whether sigma^2 R is linear in some choice of parameters.

    Attributes
    ----------
    parts : list of ResidualPart
        The correlation, and then the variance functions.
    estimated_parts : list of int
        The positions of the parts that are not fixed.
    size : int
        The number of estimated parameters.
    log_level : float
        The logarithm of the geometric mean to which the variance functions are scaled.
    """

    def __init__(
        self,
        correlation: Correlation,
        variances: Sequence[VarianceFunction] = (),
        weights: Floats | None = None,
        fixed: dict[int, Floats] | None = None,
        is_linear: bool = True,
    ) -> None:
        self.correlation, self.variances, self.weights = correlation, variances, weights
        self.fixed, self.is_linear = fixed or {}, is_linear
        self.parts: list[ResidualPart] = [correlation, *variances]
        self.estimated_parts = [k for k in range(len(self.parts)) if k not in self.fixed]
        sizes = (len(self.parts[k].names) for k in self.estimated_parts)
        self._spans = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self.size = self._spans[-1].stop if self._spans else 0
        self.log_level = 0.0

    def split(self, parameters: Floats) -> list[Floats]:
        """Return the unbounded parameters of every part, the fixed ones included."""
        spans = zip(self.estimated_parts, self._spans, strict=True)
        by_part = self.fixed | {k: parameters[span] for k, span in spans}
        return [by_part[k] for k in range(len(self.parts))]

    def join(self, by_part: Sequence[Any] | dict[int, Floats]) -> Floats:
        """Return one vector for the estimated parameters, from the values for every part."""
        return np.concatenate([np.empty(0), *(by_part[k] for k in self.estimated_parts)])

    def at(self, parameters: Floats) -> "Residual":
        """Return R at some parameters; raise LinAlgError if it is no covariance matrix."""
        return Residual(self, parameters)

    def units(self) -> Floats:
        """Return the length of a large step in each parameter."""
        return self.join([part.units() for part in self.parts])

    def log_variance_functions(self, parameters: Floats) -> Floats:
        """Return the logarithm of the product of the functions' SDs in each row, not yet scaled."""
        functions = zip(self.variances, self.split(parameters)[1:], strict=True)
        return sum((function.log_sds(part) for function, part in functions), np.zeros(1))

    def log_scaling(self, parameters: Floats) -> Floats:
        """Return the logarithm of the factor by which the functions' SDs are scaled, a scalar."""
        return self.log_level - self.log_variance_functions(parameters).mean()

    def anchored(self, parameters: Floats) -> "ResidualStructure":
        """Return this family, rescaled so that at these parameters no function is scaled at all."""
        rescaled = copy(self)
        rescaled.log_level = float(self.log_variance_functions(parameters).mean())
        return rescaled

    def start(self, residuals: Floats, given: dict[int, Floats]) -> Floats:
        """Return a start that suits the residuals of a simpler fit.

        `given` has the unbounded parameters, by position, of the parts whose start is prescribed.
        """
        by_part = self.fixed | given
        if self.weights is not None:
            residuals = residuals * np.sqrt(self.weights)
        for k, function in enumerate(self.variances, 1):
            if k not in by_part:
                by_part[k] = function.start(residuals)
            log_sds = function.log_sds(by_part[k])
            residuals = residuals * np.exp(log_sds.mean() - log_sds)
        if 0 not in by_part:
            by_part[0] = self.correlation.start(residuals)
        return self.join([by_part[k] for k in range(len(self.parts))])

    def other_starts(self, parameters: Floats, thorough: bool) -> list[Floats]:
        """Return starts that differ from a minimum in one part each.

        Unless the search can afford to be `thorough`, a part has them only if it is prone to
        several minima, or has run off to a bound, near which the criterion is level.
        """
        by_part, starts = self.split(parameters), []
        for k in self.estimated_parts:
            part = self.parts[k]
            if thorough or part.has_several_minima or part.boundaries(by_part[k]):
                for start in part.other_starts():
                    starts.append(self.join([*by_part[:k], start, *by_part[k + 1 :]]))
        return starts

    def natural(self, parameters: Floats) -> Floats:
        """Return the natural parameters that are estimated."""
        parts = zip(self.parts, self.split(parameters), strict=True)
        return self.join([part.natural(values) for part, values in parts])

    def unbounded(self, natural: Floats) -> Floats:
        """Return the parameters for natural ones, or raise LinAlgError if there are none."""
        spans = zip(self.estimated_parts, self._spans, strict=True)
        with np.errstate(all="ignore"):
            parameters = self.join({k: self.parts[k].unbounded(natural[span]) for k, span in spans})
        if not np.isfinite(parameters).all():
            raise np.linalg.LinAlgError("a residual parameter is beyond its bounds")
        return parameters

    def variances_and_correlations(self, point: Floats) -> Floats:
        """Return sigma^2 and the natural parameters, with each ratio of SDs as a variance.

        `point` holds the logarithm of the variance that multiplies R, and then the parameters. It
        may be complex. Kenward and Roger's second derivatives are taken in these coordinates.
        """
        variance = np.exp(point[0] + 2 * self.log_scaling(point[1:]))
        first, *others = self.split(point[1:])
        by_part = [self.correlation.natural(first)]
        for function, part in zip(self.variances, others, strict=True):
            by_part.append(function.as_variances(part, variance))
        return np.append(variance, self.join(by_part))


class Residual:
    """R, the covariance of the residuals over sigma^2, at given parameters.

    Methods that take columns accept the shapes (n,) and (n, k), with the rows in the data's order.

    Attributes
    ----------
    structure : ResidualStructure
        The family.
    parameters : ndarray
        The estimated unbounded parameters.
    sds : ndarray of shape (n,)
        Each row's SD over sigma, which is the diagonal of D.
    correlation : CorrelationMatrix
        The matrix C.
    """

    def __init__(self, structure: ResidualStructure, parameters: Floats) -> None:
        self.structure, self.parameters = structure, parameters
        self._by_part = structure.split(parameters)
        self._has_equal_sds = structure.weights is None and not structure.variances
        with np.errstate(all="ignore"):
            self.correlation = structure.correlation.at(self._by_part[0])
            logs = structure.log_variance_functions(parameters)
            sds = np.exp(logs - logs.mean() + structure.log_level)
        if not (np.isfinite(sds).all() and sds.all()):
            raise np.linalg.LinAlgError("a residual SD is 0 or infinite")
        if structure.weights is not None:
            sds = sds / np.sqrt(structure.weights)
        self.sds: Floats = np.broadcast_to(sds, structure.correlation.rows)

    @classmethod
    def of_weights(cls, rows: int, weights: Floats | None) -> "Residual":
        """Return the covariance of independent residuals with known weights, or with none."""
        return ResidualStructure(Uncorrelated(rows), weights=weights).at(np.empty(0))

    def __reduce__(self) -> tuple[Any, ...]:
        # The factors are quick to make again, and can be large.
        return Residual, (self.structure, self.parameters)

    def _scaled(self, columns: Floats, power: int) -> Floats:
        """Return D, or its inverse for a `power` of -1, times columns, with the shape (n, k)."""
        columns = columns[:, None] if columns.ndim == 1 else columns
        return columns if self._has_equal_sds else columns * (self.sds**power)[:, None]

    @property
    def log_det(self) -> float:
        """The log-determinant of R."""
        of_sds = 0.0 if self._has_equal_sds else 2 * float(np.log(self.sds).sum())
        return self.correlation.log_det + of_sds

    def times(self, columns: Floats) -> Floats:
        """Return R times the columns."""
        product = self.correlation.times(self._scaled(columns, 1))
        return self._scaled(product, 1).reshape(columns.shape)

    def solve(self, columns: Floats) -> Floats:
        """Return Q, the inverse of R, times the columns."""
        solution = self.correlation.solve(self._scaled(columns, -1))
        if not self._has_equal_sds:  # the solution is then a new array
            solution /= self.sds[:, None]
        return solution.reshape(columns.shape)

    def whiten(self, columns: Floats) -> Floats:
        """Return columns with the covariance R as columns with the identity for theirs."""
        return self.correlation.whiten(self._scaled(columns, -1)).reshape(columns.shape)

    def colour(self, columns: Floats) -> Floats:
        """Return columns of independent standard draws as columns with the covariance R."""
        correlated = self.correlation.colour(columns.reshape(len(columns), -1))
        return self._scaled(correlated, 1).reshape(columns.shape)

    @cached_property
    def _pair_scales(self) -> Floats | float:
        """One over the product of the two rows' SDs, for each pair."""
        if self._has_equal_sds:
            return 1.0
        family, reciprocals = self.structure.correlation, 1 / self.sds
        return reciprocals[family.first] * reciprocals[family.second]

    @cached_property
    def inverse_at_pairs(self) -> Floats:
        """The values of Q at the pairs."""
        return self.correlation.inverse_at_pairs * self._pair_scales

    @property
    def inverse(self) -> sparse.csr_array:
        """Q as a sparse matrix."""
        family = self.structure.correlation
        parts = (self.inverse_at_pairs / 2, (family.first, family.second))
        half = sparse.csr_array(parts, shape=(family.rows, family.rows))
        return sparse.csr_array(half + half.T)

    def correlations(self, first: Ints, second: Ints) -> Floats:
        """Return the correlation of each row in `first` with that in `second`; they broadcast."""
        return self.structure.correlation.entries(self._by_part[0], first, second)

    def among(self, rows: Ints) -> Floats:
        """Return the part of R among each set of rows; `rows` has the shape (sets, size)."""
        first, second = rows[:, :, None], rows[:, None]
        return self.correlations(first, second) * self.sds[first] * self.sds[second]

    @cached_property
    def _log_sd_gradients(self) -> Floats:
        """The derivatives of each row's log SD in the estimated variance parameters, (n, k)."""
        functions = self.structure.variances
        columns: list[Floats] = [np.empty((len(self.sds), 0))]
        for k in self.structure.estimated_parts:
            if k > 0:
                columns.append(functions[k - 1].gradients(self._by_part[k]))
        gradients = np.hstack(columns)
        return gradients - gradients.mean(axis=0)

    def gradient(self, at_pairs: Floats) -> Floats:
        """Return the gradient of log|R| + tr(Q M), given the entries of a fixed M at the pairs."""
        family = self.structure.correlation
        parts: list[Floats] = [np.empty(0)]
        if 0 not in self.structure.fixed:
            parts.append(self.correlation.gradient(at_pairs * self._pair_scales))
        if self._log_sd_gradients.size:
            # The log SDs have a constant sum, so they add nothing through log|R|.
            terms = self.inverse_at_pairs * at_pairs
            by_row = np.bincount(family.first, terms) + np.bincount(family.second, terms)
            parts.append(-by_row @ self._log_sd_gradients)
        return np.concatenate(parts)

    def changes(self, vector: Floats) -> Floats:
        """Return dR Q times an (n,) vector for each parameter, shape (n, parameters)."""
        result = np.empty((len(vector), self.structure.size))
        gradients = self._log_sd_gradients
        n_correlations = self.structure.size - gradients.shape[1]
        if n_correlations:
            changes = self.correlation.changes(vector / self.sds)
            np.multiply(changes, self.sds[:, None], out=result[:, :n_correlations])
        if gradients.size:  # dR = G R + R G, where G is the diagonal matrix of a gradient
            through = self.times(gradients * self.solve(vector)[:, None])
            np.add(gradients * vector[:, None], through, out=result[:, n_correlations:])
        return result

    def _variances_at_unit_weight(self) -> Floats:
        """Return each row's variance over sigma^2, as it would be with a known weight of 1."""
        weights = self.structure.weights
        return self.sds**2 if weights is None else self.sds**2 * weights

    def mean_variance(self) -> float:
        """Return the rows' mean variance over sigma^2, at a known weight of 1."""
        return float(self._variances_at_unit_weight().mean())

    def log_mean_variance_gradient(self) -> Floats:
        """Return the derivative of the logarithm of `mean_variance` in each parameter."""
        variances = self._variances_at_unit_weight()
        of_functions = 2 * variances @ self._log_sd_gradients / variances.sum()
        return np.pad(of_functions, (self.structure.size - len(of_functions), 0))

    def natural_by_part(self) -> list[Floats]:
        """Return the natural parameters of every part, the fixed ones included."""
        parts = zip(self.structure.parts, self._by_part, strict=True)
        with np.errstate(over="ignore"):
            return [part.natural(values) for part, values in parts]

    def boundaries(self) -> list[str]:
        """Return a phrase for each estimated parameter that has all but reached a bound."""
        structure = self.structure
        with np.errstate(over="ignore"):
            return [
                phrase
                for k in structure.estimated_parts
                for phrase in structure.parts[k].boundaries(self._by_part[k])
            ]
