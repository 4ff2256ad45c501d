"""The interfaces of C, the residuals' correlation matrix, and the case of no correlation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from mixedformula._types import Floats, Ints
from mixedformula.covariance.residual.base import ResidualPart
from mixedformula.covariance.residual.functions import CorrelationFunction, Correlogram


@dataclass(frozen=True, eq=False)
class Places:
    """Where each row is: in which group and arm, and at what time, visit or location.

    Attributes
    ----------
    groups, arms : ndarray of shape (n,)
        Codes from 0 up. All the rows of a group are in one arm.
    coordinates : ndarray of shape (n, dimensions)
        A time, the position of a visit, or a location.
    arm_names : list of str
        The arms' names, or one empty name if all groups share their parameters.
    """

    groups: Ints
    coordinates: Floats
    arms: Ints
    arm_names: list[str]

    @cached_property
    def order(self) -> Ints:
        """The rows, sorted by group and then by their coordinates."""
        return np.lexsort((*self.coordinates.T[::-1], self.groups))

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows in each group."""
        return np.bincount(self.groups)

    @cached_property
    def followers(self) -> Ints:
        """The positions in `order` of the rows that are not the first of their group."""
        return np.flatnonzero(np.diff(self.groups[self.order]) == 0) + 1

    @cached_property
    def gaps(self) -> Floats:
        """The distance of each of the `followers` from the row before it."""
        steps = np.diff(self.coordinates[self.order], axis=0)[self.followers - 1]
        return np.abs(steps[:, 0]) if steps.shape[1] == 1 else np.linalg.norm(steps, axis=1)

    def typical_distance(self) -> float:
        """Return the median distance between neighbouring rows of a group."""
        if self.coordinates.shape[1] == 1:
            return float(np.median(self.gaps))
        from scipy.spatial import KDTree

        # A further coordinate puts each group beyond the reach of all others.
        apart = 2 * np.ptp(self.coordinates, axis=0).sum() * self.groups
        points = np.column_stack([self.coordinates, apart])[self.sizes[self.groups] > 1]
        return float(np.median(KDTree(points).query(points, k=2)[0][:, 1]))


class CorrelationMatrix(ABC):
    """C at given parameters. Every method takes and gives columns of shape (n, k).

    A method or property that needs C's factor raises LinAlgError if C is not positive definite.
    """

    @property
    @abstractmethod
    def log_det(self) -> float:
        """The log-determinant of C."""

    @property
    @abstractmethod
    def inverse_at_pairs(self) -> Floats:
        """The values of C's inverse at the pairs."""

    @abstractmethod
    def times(self, columns: Floats) -> Floats:
        """Return C times the columns."""

    @abstractmethod
    def solve(self, columns: Floats) -> Floats:
        """Return C's inverse times the columns."""

    @abstractmethod
    def whiten(self, columns: Floats) -> Floats:
        """Return L^-1 times the columns, where C = L L' and L is triangular in the time order."""

    @abstractmethod
    def colour(self, columns: Floats) -> Floats:
        """Return L times the columns, which undoes `whiten`."""

    @abstractmethod
    def gradient(self, at_pairs: Floats) -> Floats:
        """Return the gradient of log|C| + tr(C^-1 M), for the entries of a fixed M at the pairs."""

    @abstractmethod
    def changes(self, vector: Floats) -> Floats:
        """Return dC C^-1 times an (n,) vector for each parameter, shape (n, parameters)."""


class Correlation(ResidualPart):
    """A family of correlation matrices for the rows of one data set.

    Attributes
    ----------
    rows : int
        The number of rows, n.
    first, second : ndarray
        The two rows of each pair.
    flops : float
        About what an evaluation with its derivatives costs, apart from the work on columns.
    """

    rows: int
    first: Ints
    second: Ints
    flops: float = 0.0

    @abstractmethod
    def at(self, parameters: Floats) -> CorrelationMatrix:
        """Return the matrix at some unbounded parameters."""

    @abstractmethod
    def pair_products(self, columns: Floats) -> Floats:
        """Return the entries at the pairs of U U', for the (n, k) columns U."""

    @abstractmethod
    def entries(self, parameters: Floats, first: Ints, second: Ints) -> Floats:
        """Return the correlation of each row in `first` with that in `second`; they broadcast."""


class Uncorrelated(Correlation, CorrelationMatrix):
    """The identity matrix, which is also the only member of its family."""

    def __init__(self, rows: int) -> None:
        self.names, self.rows = [], rows
        self.first = self.second = np.arange(rows)

    def _unchanged(self, values: Floats) -> Floats:
        """Return the values themselves, as every map of the identity does."""
        return values

    def _no_parameters(self, values: Floats) -> Floats:
        """Return an empty array, since the identity has no parameters."""
        return np.empty(0)

    natural = unbounded = times = solve = whiten = colour = _unchanged  # type: ignore[assignment]
    start = gradient = _no_parameters  # type: ignore[assignment]

    def bounds(self) -> list[tuple[float, float]]:
        """Return no bounds, since there are no parameters."""
        return []

    def at(self, parameters: Floats) -> CorrelationMatrix:
        """Return the identity matrix."""
        return self

    def pair_products(self, columns: Floats) -> Floats:
        """Return each row's sum of squares."""
        return np.einsum("ij,ij->i", columns, columns)

    def entries(self, parameters: Floats, first: Ints, second: Ints) -> Floats:
        """Return 1 where the two rows are the same, and 0 elsewhere."""
        return (first == second).astype(float)

    @property
    def log_det(self) -> float:
        """The log-determinant of the identity, which is 0."""
        return 0.0

    @property
    def inverse_at_pairs(self) -> Floats:
        """The diagonal of the identity."""
        return np.ones(len(self.first))

    def changes(self, vector: Floats) -> Floats:
        """Return an array with no columns, since there are no parameters."""
        return np.empty((len(vector), 0))


class WithinGroups(Correlation):
    """Correlations within groups that follow one function, with parameters for each arm.

    The function is evaluated once for each cell, which is an arm with one distinct separation.
    The cells of an arm are contiguous.

    Attributes
    ----------
    separations : ndarray
        The distinct separations at the pairs, in rising order.
    """

    separations: Floats

    def __init__(self, function: CorrelationFunction, places: Places) -> None:
        self.function, self.places = function, places
        self.rows = len(places.groups)
        self.names = [
            f"{name}|{arm}" if arm else name for arm in places.arm_names for name in function.names
        ]

    @abstractmethod
    def pairs_by_cell(self) -> tuple[Ints, Ints, Ints]:
        """Return the two rows and the cell of each pair whose correlation C is built from."""

    def by_arm(self, parameters: Floats) -> Floats:
        """Return the parameters with a row for each arm."""
        return parameters.reshape(len(self.places.arm_names), -1)

    def entries(self, parameters: Floats, first: Ints, second: Ints) -> Floats:
        """Return the correlation of each row in `first` with that in `second`; they broadcast."""
        first, second = np.broadcast_arrays(first, second)
        is_within = self.places.groups[first] == self.places.groups[second]
        values = np.zeros(first.shape)
        coordinates = self.places.coordinates[second[is_within]]
        values[is_within] = self.with_places(parameters, first[is_within], coordinates)
        return values

    def with_places(self, parameters: Floats, rows: Ints, coordinates: Floats) -> Floats:
        """Return the correlation of each of some rows with a given place in the same group."""
        separations = self.function.separations(self.places.coordinates[rows], coordinates)
        values = np.empty(len(rows))
        for arm, of_arm in enumerate(self.by_arm(parameters)):
            in_arm = self.places.arms[rows] == arm
            distinct, positions = np.unique(separations[in_arm], return_inverse=True)
            values[in_arm] = self.function.correlations(of_arm, distinct)[positions]
        return values

    def cell_values(self, parameters: Floats) -> Floats:
        """Return the correlation in each cell."""
        arms = self.by_arm(parameters)
        return np.concatenate([self.function.correlations(arm, self.separations) for arm in arms])

    def cell_gradients(self, parameters: Floats) -> Floats:
        """Return the derivatives of `cell_values`, shape (cells, parameters)."""
        by_arm = [self.function.gradients(arm, self.separations) for arm in self.by_arm(parameters)]
        return by_arm[0] if len(by_arm) == 1 else block_diag(*by_arm)

    def counts(self) -> Ints:
        """Return the number of pairs in each cell, shape (arms, separations)."""
        n_cells = len(self.places.arm_names) * len(self.separations)
        return np.bincount(self.pairs_by_cell()[2], minlength=n_cells).reshape(
            -1, len(self.separations)
        )

    def natural(self, parameters: Floats) -> Floats:
        """Return each arm's natural parameters in turn."""
        return np.concatenate([self.function.natural(arm) for arm in self.by_arm(parameters)])

    def unbounded(self, natural: Floats) -> Floats:
        """Return each arm's unbounded parameters in turn."""
        return np.concatenate([self.function.unbounded(arm) for arm in self.by_arm(natural)])

    def bounds(self) -> list[tuple[float, float]]:
        """Return the bounds of each arm's natural parameters in turn."""
        return self.function.bounds() * len(self.places.arm_names)

    def start(self, residuals: Floats) -> Floats:
        """Return parameters that roughly match each arm's sample correlations."""
        first, second, cells = self.pairs_by_cell()
        counts = self.counts()
        left, right = residuals[first], residuals[second]
        products = np.bincount(cells, 2 * left * right, counts.size)
        squares = np.bincount(cells, left**2 + right**2, counts.size)
        correlations = (products / np.where(squares > 0, squares, 1.0)).reshape(counts.shape)
        samples = zip(correlations, counts.astype(float), strict=True)
        return np.concatenate(
            [self.function.start(Correlogram(self.separations, *sample)) for sample in samples]
        )

    def other_starts(self) -> list[Floats]:
        """Return the function's further starts, each of which is given to all arms."""
        starts = self.function.other_starts(self.separations)
        return [np.tile(start, len(self.places.arm_names)) for start in starts]

    @property
    def has_several_minima(self) -> bool:
        """Whether the function commonly gives the criterion several minima."""
        return self.function.has_several_minima

    def boundaries(self, parameters: Floats) -> list[str]:
        """Return the function's phrases for parameters at their bounds, each with its arm."""
        return [
            f"{phrase} in {name}" if name else phrase
            for name, arm in zip(self.places.arm_names, self.by_arm(parameters), strict=True)
            for phrase in self.function.boundaries(arm, self.separations)
        ]
