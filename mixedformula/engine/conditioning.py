"""A change of basis that makes the fixed effects orthonormal and the response a residual.

Without it y'y cancels against the fitted part, and the data's units change the answer.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mixedformula._machine import large_call
from mixedformula._types import Floats

# Rows in a chunk: few enough that Householder's passes over it stay in the cache.
_CHUNK = 4096


def qr_triangle(parts: Sequence[Floats], weights: Floats | None) -> Floats:
    """Return the square R, with a non-negative diagonal, of a weighted QR decomposition.

    The matrix is `parts` side by side, with each row multiplied by the square root of its weight.
    It is read a chunk of rows at a time, and never copied whole.
    """
    width = sum(part.shape[1] for part in parts)
    result = np.zeros((width, width))
    step = max(_CHUNK, 8 * width)
    for start in range(0, len(parts[0]) if width else 0, step):
        rows = slice(start, start + step)
        stack = np.empty((width + len(parts[0][rows]), width), order="F")
        stack[:width] = result
        np.concatenate([part[rows] for part in parts], axis=1, out=stack[width:])
        if weights is not None:
            stack[width:] *= np.sqrt(weights[rows, None])
        with large_call(2 * stack.size * width):
            result = np.triu(lapack.dgeqrf(stack, 64 * width, overwrite_a=True)[0][:width])
    return result * np.where(np.diagonal(result) < 0, -1.0, 1.0)[:, None]


def triangular_inverse(upper: Floats) -> Floats:
    """Return the inverse of an upper-triangular matrix, which may be empty."""
    return lapack.dtrtri(upper)[0] if len(upper) else upper


@dataclass(frozen=True)
class Conditioning:
    """The weighted least-squares fit of y on X = QR, which defines the conditioned basis.

    Attributes
    ----------
    upper : ndarray of shape (p, p)
        The triangular factor R.
    coefficients : ndarray of shape (p,)
        The least-squares coefficients.
    scale : float
        The weighted norm of the least-squares residual.
    total : float
        The weighted norm of y.
    """

    upper: Floats
    coefficients: Floats
    scale: float
    total: float

    @classmethod
    def of(cls, X: Floats, y: Floats, weights: Floats | None) -> "Conditioning":
        """Return the conditioning of the response `y` on the columns `X`."""
        joint = qr_triangle([X, y[:, None]], weights)
        upper = joint[:-1, :-1]
        coefficients = triangular_inverse(upper) @ joint[:-1, -1]
        return cls(upper, coefficients, float(joint[-1, -1]), float(np.hypot.reduce(joint[:, -1])))

    def columns(self, X: Floats, y: Floats) -> Floats:
        """Return [X y] in the conditioned basis, shape (n, p + 1)."""
        p = X.shape[1]
        change = np.column_stack([triangular_inverse(self.upper), -self.coefficients])
        result = np.empty((len(y), p + 1))
        for start in range(0, len(y), _CHUNK):
            rows = slice(start, start + _CHUNK)
            np.matmul(X[rows], change, out=result[rows])
            result[rows, p] = (result[rows, p] + y[rows]) / self.scale
        return result
