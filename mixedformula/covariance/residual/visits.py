"""Correlation functions of pairs of named visits: the general matrix, and antedependence."""

from abc import abstractmethod
from itertools import combinations

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance.residual.functions import (
    NEAR_LIMIT,
    STRONGEST_START,
    WEAKEST_START,
    CorrelationFunction,
    Correlogram,
)

# The least eigenvalue of a starting matrix, since pairwise correlations need not form a valid one.
_LEAST_START_EIGENVALUE = 0.01


class ByVisit(CorrelationFunction):
    """A correlation matrix among named visits, whose places are 0, 1, 2 and so on."""

    def __init__(self, visits: list[str]) -> None:
        self.visits = visits

    def separations(self, first: Floats, second: Floats) -> Floats:
        """Return each pair of visits' position in the flattened matrix, or 0 for one visit."""
        earlier, later = np.minimum(first, second)[..., 0], np.maximum(first, second)[..., 0]
        return np.where(earlier == later, 0.0, earlier * len(self.visits) + later)

    @abstractmethod
    def upper_triangle(self, parameters: Floats) -> Floats:
        """Return a square array that has the correlations on and above its diagonal."""

    def correlations(self, parameters: Floats, separations: Floats) -> Floats:
        """Return the correlation of each pair of visits."""
        return self.upper_triangle(parameters).ravel()[separations.astype(np.intp)]

    def sample_matrix(self, sample: Correlogram) -> Floats:
        """Return the sample correlations as a matrix, with 0 for visits never seen together."""
        upper = np.zeros((len(self.visits), len(self.visits)))
        upper.flat[sample.separations.astype(np.intp)] = sample.correlations
        upper = np.triu(upper, 1)
        return upper + upper.T + np.eye(len(upper))


class General(ByVisit):
    """Any correlation matrix, from the rows of a triangular root (Pinheiro and Bates 1996)."""

    is_linear = True

    def __init__(self, visits: list[str]) -> None:
        super().__init__(visits)
        self.names = [f"cor_{first}.{second}" for first, second in combinations(visits, 2)]
        self.above_diagonal = np.triu_indices(len(visits), 1)

    def _root(self, parameters: Floats) -> Floats:
        """Return the upper-triangular N, whose columns have a length of 1, such that C = N'N."""
        root = np.eye(len(self.visits), dtype=parameters.dtype)
        root[self.above_diagonal] = np.sinh(parameters)
        return root / np.sqrt((root**2).sum(axis=0))

    def upper_triangle(self, parameters: Floats) -> Floats:
        """Return the whole correlation matrix."""
        root = self._root(parameters)
        return root.T @ root

    def gradients(self, parameters: Floats, separations: Floats) -> Floats:
        """Return the derivatives in closed form, since there can be hundreds of parameters.

        The parameter in row i and column j of the root changes only the correlations of visit j.
        """
        root, (i, j) = self._root(parameters), self.above_diagonal
        of_visit = root[i] - root[i, j, None] * (root.T @ root)[j]
        of_visit *= (np.cosh(parameters) * root[j, j])[:, None]
        first, second = np.divmod(separations.astype(np.intp), len(root))
        return (first[:, None] == j) * of_visit.T[second] + (second[:, None] == j) * of_visit.T[
            first
        ]

    def natural(self, parameters: Floats) -> Floats:
        """Return the correlations of the first visit with later ones, then of the second, etc."""
        return self.upper_triangle(parameters)[self.above_diagonal]

    def unbounded(self, natural: Floats) -> Floats:
        """Return the unbounded parameters, or raise LinAlgError if the matrix is not valid."""
        matrix = np.eye(len(self.visits))
        matrix[self.above_diagonal] = matrix.T[self.above_diagonal] = natural
        root = np.linalg.cholesky(matrix).T
        return np.arcsinh((root / root.diagonal())[self.above_diagonal])

    def start(self, sample: Correlogram) -> Floats:
        """Return the sample correlations, shrunk as far as it takes to make a valid matrix."""
        matrix = self.sample_matrix(sample)
        least = min(np.linalg.eigvalsh(matrix)[0], _LEAST_START_EIGENVALUE)
        shrinkage = (1 - _LEAST_START_EIGENVALUE) / (1 - least)
        return self.unbounded(shrinkage * matrix[self.above_diagonal])

    def boundaries(self, parameters: Floats, separations: Floats) -> list[str]:
        """Return a phrase if the matrix is singular."""
        if np.linalg.eigvalsh(self.upper_triangle(parameters))[0] < NEAR_LIMIT:
            return ["the residuals' correlation matrix is singular"]
        return []


class Antedependent(ByVisit):
    """First-order antedependence: a correlation for each two successive visits, which multiply."""

    def __init__(self, visits: list[str]) -> None:
        super().__init__(visits)
        self.names = [f"cor_{visits[k]}.{visits[k + 1]}" for k in range(len(visits) - 1)]

    def upper_triangle(self, parameters: Floats) -> Floats:
        """Return the products of the successive correlations between each two visits."""
        is_later = ~np.tri(len(self.visits), dtype=bool)
        factors: Floats = np.where(is_later, np.append(1.0, np.tanh(parameters)), 1.0)
        return factors.cumprod(axis=1)

    def start(self, sample: Correlogram) -> Floats:
        """Return the sample correlations of successive visits, kept clear of 0 and 1."""
        successive = self.sample_matrix(sample).diagonal(1)
        sizes = np.abs(successive).clip(WEAKEST_START, STRONGEST_START)
        return np.arctanh(np.copysign(sizes, successive))
