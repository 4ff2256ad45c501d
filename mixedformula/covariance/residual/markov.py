"""Correlations of a Markov series, whose cost is linear in its length.

With the rows in time order, let a_i be the correlation of row i with the row before it, or 0 for
the first of a group. The innovations (x_i - a_i x_(i-1)) / sqrt(1 - a_i^2) are uncorrelated, so
whitening is bidiagonal, C's inverse is tridiagonal, and log|C| is the sum of log(1 - a_i^2).
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mixedformula._types import Floats, Ints
from mixedformula.covariance.residual.correlation import CorrelationMatrix, Places, WithinGroups
from mixedformula.covariance.residual.functions import CorrelationFunction


class MarkovCorrelation(WithinGroups):
    """The correlations of series along one coordinate.

    A link joins a row to the one before it in its group. The pairs are each row with itself, and
    then the links.

    Attributes
    ----------
    earlier, later, cells : ndarray
        The two rows of each link, and its cell.
    """

    def __init__(self, function: CorrelationFunction, places: Places) -> None:
        super().__init__(function, places)
        order, followers = places.order, places.followers
        self.earlier, self.later = order[followers - 1], order[followers]
        self.separations = np.unique(places.gaps)
        self.cells = np.searchsorted(self.separations, places.gaps)
        self.cells += len(self.separations) * places.arms[self.later]
        rows = np.arange(len(order))
        self.first, self.second = np.append(rows, self.earlier), np.append(rows, self.later)
        # The whitening has two entries in each row: for the row before, and for the row itself.
        index_type = np.int32 if 2 * len(rows) < 2**31 else np.int64
        self.whitening_columns = np.repeat(rows.astype(index_type), 2)
        self.whitening_columns[2 * self.later] = self.earlier
        self.whitening_starts = np.arange(0, 2 * len(rows) + 1, 2, dtype=index_type)

    def pairs_by_cell(self) -> tuple[Ints, Ints, Ints]:
        """Return the two rows and the cell of each link."""
        return self.earlier, self.later, self.cells

    def at(self, parameters: Floats) -> CorrelationMatrix:
        """Return the matrix at some unbounded parameters."""
        return MarkovMatrix(self, parameters)

    def pair_products(self, columns: Floats) -> Floats:
        """Return the entries of U U' on the diagonal and then at the links."""
        earlier, later = columns.take(self.earlier, axis=0), columns.take(self.later, axis=0)
        squares = np.einsum("ij,ij->i", columns, columns)
        return np.append(squares, np.einsum("ij,ij->i", earlier, later))


class MarkovMatrix(CorrelationMatrix):
    """The correlation matrix of Markov series at given parameters."""

    def __init__(self, family: MarkovCorrelation, parameters: Floats) -> None:
        self.family, self.parameters = family, parameters
        self.rows = family.rows
        self.linked = family.cell_values(parameters)[family.cells]  # a_i for each link
        self.innovation = (1 - self.linked) * (1 + self.linked)  # the variance 1 - a_i^2
        if not self.innovation.min() > 0:
            raise np.linalg.LinAlgError("successive residuals are perfectly correlated")

    @cached_property
    def log_det(self) -> float:
        """The log-determinant of C."""
        return float(np.log(self.innovation).sum())

    @cached_property
    def inverse_at_pairs(self) -> Floats:
        """The diagonal of C's inverse, and then its doubled entries at the links."""
        ratio = self.linked / self.innovation
        excess = self.linked * ratio
        diagonal = 1 + np.bincount(self.family.earlier, excess, self.rows)
        diagonal += np.bincount(self.family.later, excess, self.rows)
        return np.append(diagonal, -2 * ratio)

    @cached_property
    def _whitening(self) -> sparse.csr_array:
        """The sparse matrix L^-1, which takes the rows to their innovations."""
        family, scale = self.family, 1 / np.sqrt(self.innovation)
        values = np.zeros((self.rows, 2))
        values[:, 1] = 1
        values[:, 0][family.later] = -self.linked * scale
        values[:, 1][family.later] = scale
        parts = (values.ravel(), family.whitening_columns, family.whitening_starts)
        return sparse.csr_array(parts, shape=(self.rows, self.rows))

    @cached_property
    def _bands(self) -> Floats:
        """The diagonal and subdiagonal of L^-1 in time order, in LAPACK's banded form."""
        places = self.family.places
        values = self._whitening.data.reshape(-1, 2).take(places.order, axis=0)
        bands = np.zeros((2, self.rows), order="F")
        bands[0] = values[:, 1]
        bands[1, :-1] = values[1:, 0]
        return bands

    def _through_factor(self, columns: Floats, steps: str) -> Floats:
        """Return the columns times L for each "N" of `steps` in turn, and times L' for a "T"."""
        order = self.family.places.order
        result = np.empty(columns.shape)
        if columns.size:
            in_order = columns.take(order, axis=0)
            for step in steps:
                in_order = lapack.dtbtrs(self._bands, in_order, uplo="L", trans=step)[0]
            result[order] = in_order
        return result

    def times(self, columns: Floats) -> Floats:
        """Return C times the columns, by two banded solves."""
        return self._through_factor(columns, "TN")

    def solve(self, columns: Floats) -> Floats:
        """Return C's inverse times the columns."""
        return self._whitening.T @ (self._whitening @ columns)

    def whiten(self, columns: Floats) -> Floats:
        """Return the innovations of the columns."""
        return self._whitening @ columns

    def colour(self, columns: Floats) -> Floats:
        """Return the series whose innovations are the columns."""
        return self._through_factor(columns, "N")

    @cached_property
    def _cell_gradients(self) -> Floats:
        """The derivatives of each cell's correlation, shape (cells, parameters)."""
        return self.family.cell_gradients(self.parameters)

    @cached_property
    def _inverse_derivatives(self) -> tuple[Floats, Floats]:
        """The derivatives in a_i of C's inverse: at each end of the link, and between the ends."""
        squared = self.innovation**2
        return 2 * self.linked / squared, (self.innovation - 2) / squared

    def gradient(self, at_pairs: Floats) -> Floats:
        """Return the gradient of log|C| + tr(C^-1 M), for the entries of M at the pairs."""
        family = self.family
        at_ends, between = self._inverse_derivatives
        by_link = at_ends * (at_pairs[family.earlier] + at_pairs[family.later] - self.innovation)
        by_link += 2 * between * at_pairs[self.rows :]
        return np.bincount(family.cells, by_link, len(self._cell_gradients)) @ self._cell_gradients

    def changes(self, vector: Floats) -> Floats:
        """Return dC C^-1 times a vector for each parameter, which is -C d(C^-1) times it."""
        family = self.family
        at_ends, between = self._inverse_derivatives
        earlier, later = vector[family.earlier], vector[family.later]
        to_earlier = at_ends * earlier + between * later
        to_later = at_ends * later + between * earlier
        moved = np.empty((self.rows, len(self.parameters)))
        for k, by_cell in enumerate(self._cell_gradients.T):
            by_link = -by_cell[family.cells]
            moved[:, k] = np.bincount(family.earlier, by_link * to_earlier, self.rows)
            moved[:, k] += np.bincount(family.later, by_link * to_later, self.rows)
        return self.times(moved)
