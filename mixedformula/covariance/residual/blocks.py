"""Correlations with a dense block for each group.

Groups of one size form a batch, which one array operation treats. Within a batch, groups that have
the same arm and the same coordinates share a pattern, whose matrix is factored only once. A trial
with thousands of subjects has few patterns of visits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mixedformula._types import Floats, Ints
from mixedformula.covariance.residual.correlation import CorrelationMatrix, Places, WithinGroups
from mixedformula.covariance.residual.functions import CorrelationFunction

# From this size on, a triangular inverse for each pattern beats NumPy's general one for the stack.
_LARGE_BLOCK = 8
# A table of rows by cells is quicker dense if it has at most this many entries for each pair.
_DENSE_TABLE = 10


@dataclass(frozen=True)
class SizeBatch:
    """The groups that have s rows.

    Attributes
    ----------
    rows : ndarray of shape (groups, s)
        Each group's rows, in the order of their coordinates.
    patterns : ndarray of shape (groups,)
        Each group's pattern.
    cells : ndarray of shape (patterns, s, s)
        The cell of each entry of each pattern's matrix.
    """

    rows: Ints
    patterns: Ints
    cells: Ints


def _distinct_rows(table: Floats) -> tuple[Ints, Ints]:
    """Return where each distinct row of a table first occurs, and which of them each row is."""
    table = np.ascontiguousarray(table)
    as_bytes = table.view(np.dtype((np.void, table.itemsize * table.shape[1]))).ravel()
    _, firsts, codes = np.unique(as_bytes, return_index=True, return_inverse=True)
    return firsts, codes


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    """Return the elements of some arrays, one after another."""
    return np.concatenate([array.ravel() for array in arrays])


class BlockCorrelation(WithinGroups):
    """Correlations of any form within groups.

    The pairs are all the entries of each group's block, batch after batch and row by row.

    Attributes
    ----------
    batches : list of SizeBatch
        The groups, by size.
    entry_of_pair : ndarray
        For each pair, its position among the entries of all the patterns' matrices.
    cell_of_entry : ndarray
        The cell of each of those entries.
    """

    def __init__(self, function: CorrelationFunction, places: Places) -> None:
        super().__init__(function, places)
        starts = np.cumsum(places.sizes) - places.sizes
        layouts, separations = [], []
        for size in np.unique(places.sizes):
            rows = places.order[starts[places.sizes == size, None] + np.arange(size)]
            coordinates, arms = places.coordinates[rows], places.arms[rows[:, 0]]
            firsts, patterns = _distinct_rows(
                np.column_stack([arms, coordinates.reshape(len(rows), -1)])
            )
            distinct = coordinates[firsts]
            separations.append(function.separations(distinct[:, :, None], distinct[:, None]))
            layouts.append((rows, patterns, arms[firsts, None, None]))
        self.separations = np.unique(_joined(separations))
        self.batches = []
        for (rows, patterns, arms), of_batch in zip(layouts, separations, strict=True):
            cells = arms * len(self.separations) + np.searchsorted(self.separations, of_batch)
            self.batches.append(SizeBatch(rows, patterns, cells))
        self._list_pairs()
        self.flops = sum(10.0 * batch.cells.size * batch.rows.shape[1] for batch in self.batches)

    def _list_pairs(self) -> None:
        """Set each pair's rows and its entry in the patterns' matrices, and each entry's cell."""
        first, second, entries, used = [], [], [], 0
        for batch in self.batches:
            size = batch.rows.shape[1]
            first.append(np.repeat(batch.rows, size, axis=1))
            second.append(np.tile(batch.rows, size))
            entries.append(used + size**2 * batch.patterns[:, None] + np.arange(size**2))
            used += batch.cells.size
        self.first, self.second = _joined(first), _joined(second)
        self.entry_of_pair = _joined(entries)
        self.cell_of_entry = _joined([batch.cells for batch in self.batches])

    def pairs_by_cell(self) -> tuple[Ints, Ints, Ints]:
        """Return the two rows and the cell of every pair."""
        return self.first, self.second, self.cell_of_entry[self.entry_of_pair]

    def at(self, parameters: Floats) -> CorrelationMatrix:
        """Return the matrix at some unbounded parameters."""
        return BlockMatrix(self, parameters)

    def pair_products(self, columns: Floats) -> Floats:
        """Return the entries of U U' within each group."""
        by_group = [columns.take(batch.rows, axis=0) for batch in self.batches]
        return _joined([stack @ stack.swapaxes(1, 2) for stack in by_group])

    def multiply(self, matrices: list[Floats], columns: Floats) -> Floats:
        """Return (n, k) columns times a block-diagonal matrix, given each batch's by pattern."""
        result = np.empty(columns.shape)
        for batch, by_pattern in zip(self.batches, matrices, strict=True):
            by_group = by_pattern if len(by_pattern) == 1 else by_pattern[batch.patterns]
            result[batch.rows] = by_group @ columns.take(batch.rows, axis=0)
        return result

    def sum_by_cell(self, vector: Floats, by_cell: Floats) -> Floats:
        """Return a vector times k block-diagonal matrices, given their (cells, k) values."""
        n_cells = len(by_cell)
        if self.rows * n_cells <= _DENSE_TABLE * len(self.first):
            first, second, cells = self.pairs_by_cell()
            sums = np.bincount(first * n_cells + cells, vector[second], self.rows * n_cells)
            return sums.reshape(self.rows, n_cells) @ by_cell
        rows = _joined([batch.rows for batch in self.batches])
        starts = np.append(0, np.cumsum(self.places.sizes[self.places.groups[rows]]))
        parts = (vector[self.second], self.pairs_by_cell()[2], starts)
        result = np.empty((len(rows), by_cell.shape[1]))
        result[rows] = sparse.csr_array(parts, shape=(len(rows), len(by_cell))) @ by_cell
        return result


def _lower_inverses(lowers: Floats) -> Floats:
    """Return the inverse of each matrix in a stack of lower-triangular ones."""
    if lowers.shape[1] < _LARGE_BLOCK:
        return np.linalg.inv(lowers)
    return np.array([lapack.dtrtri(lower, lower=True)[0] for lower in lowers])


class BlockMatrix(CorrelationMatrix):
    """A block-diagonal correlation matrix, held as each batch's stack of patterns."""

    def __init__(self, family: BlockCorrelation, parameters: Floats) -> None:
        self.family, self.parameters = family, parameters
        values = family.cell_values(parameters)
        if not np.isfinite(values).all():
            raise np.linalg.LinAlgError("a correlation is not finite")
        self.matrices = [values[batch.cells] for batch in family.batches]

    @cached_property
    def _factors(self) -> list[Floats]:
        """The lower Cholesky factor of each pattern's matrix."""
        return [np.linalg.cholesky(stack) for stack in self.matrices]

    @cached_property
    def _whitenings(self) -> list[Floats]:
        """The inverse of each pattern's factor."""
        return list(map(_lower_inverses, self._factors))

    @cached_property
    def _inverses(self) -> list[Floats]:
        """The inverse of each pattern's matrix."""
        return [stack.swapaxes(1, 2) @ stack for stack in self._whitenings]

    @cached_property
    def log_det(self) -> float:
        """The log-determinant of C."""
        return sum(
            2 * float(np.log(stack.diagonal(0, 1, 2)).sum(axis=1)[batch.patterns].sum())
            for batch, stack in zip(self.family.batches, self._factors, strict=True)
        )

    @cached_property
    def inverse_at_pairs(self) -> Floats:
        """The entries of C's inverse within each group."""
        return _joined(self._inverses)[self.family.entry_of_pair]

    def times(self, columns: Floats) -> Floats:
        """Return C times the columns."""
        return self.family.multiply(self.matrices, columns)

    def solve(self, columns: Floats) -> Floats:
        """Return C's inverse times the columns."""
        return self.family.multiply(self._inverses, columns)

    def whiten(self, columns: Floats) -> Floats:
        """Return the inverse of C's Cholesky factor times the columns."""
        return self.family.multiply(self._whitenings, columns)

    def colour(self, columns: Floats) -> Floats:
        """Return C's Cholesky factor times the columns."""
        return self.family.multiply(self._factors, columns)

    @cached_property
    def _cell_gradients(self) -> Floats:
        """The derivatives of each cell's correlation, shape (cells, parameters)."""
        return self.family.cell_gradients(self.parameters)

    def gradient(self, at_pairs: Floats) -> Floats:
        """Return the gradient of log|C| + tr(C^-1 M), which is tr((C^-1 - C^-1 M C^-1) dC)."""
        family = self.family
        sums = np.bincount(family.entry_of_pair, at_pairs)
        by_entry, used = [], 0
        for batch, inverses in zip(family.batches, self._inverses, strict=True):
            of_batch = sums[used : used + inverses.size].reshape(inverses.shape)
            counts = np.bincount(batch.patterns)[:, None, None]
            by_entry.append(counts * inverses - inverses @ of_batch @ inverses)
            used += inverses.size
        by_cell = np.bincount(family.cell_of_entry, _joined(by_entry), len(self._cell_gradients))
        return by_cell @ self._cell_gradients

    def changes(self, vector: Floats) -> Floats:
        """Return dC C^-1 times a vector for each parameter."""
        return self.family.sum_by_cell(self.solve(vector[:, None])[:, 0], self._cell_gradients)
