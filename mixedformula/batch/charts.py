"""The charts of unstructured and diagonal terms, around many covariances at once."""

from dataclasses import dataclass

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance.base import triangular_root
from mixedformula.covariance.joint import JointStructure
from mixedformula.covariance.scaled import Diagonal


@dataclass(frozen=True)
class Charts:
    """Each root is `axes` times `spreads`, shapes (R, D, D) and (R, D), and moves linearly."""

    joint: JointStructure
    axes: Floats
    spreads: Floats

    @classmethod
    def around(cls, joint: JointStructure, covariances: Floats) -> "Charts":
        """At the members of the family that are nearest to some templates."""
        axes, variances = np.zeros(covariances.shape), np.zeros(covariances.shape[:2])
        for own, place in zip(joint.structures, joint.places, strict=True):
            block = covariances[:, place, place]
            if isinstance(own, Diagonal):
                shared = np.einsum("rii->ri", block) @ own.sharing.T / own.sharing.sum(axis=1)
                axes[:, place, place], variances[:, place] = np.eye(own.size), shared @ own.sharing
            else:
                values, vectors = np.linalg.eigh(block)
                axes[:, place, place], variances[:, place] = vectors[:, :, ::-1], values[:, ::-1]
        return cls(joint, axes, np.sqrt(variances.clip(min=0)))

    @property
    def roots(self) -> Floats:
        """Those of the templates."""
        return self.axes * self.spreads[:, None]

    @property
    def resolutions(self) -> Floats:
        """That of each axis."""
        found = np.zeros(self.joint.size)
        for place, resolution in zip(self.joint.places, self.joint.resolutions, strict=True):
            found[place] = resolution
        return found

    def moves(self) -> Floats:
        """The change of each root for a large step in each coordinate, shape (R, K, D, D)."""
        cells = []
        for own in self.joint.structures:
            if isinstance(own, Diagonal):
                cells.append(own.sharing[:, :, None] * np.eye(own.size))
            else:
                cells.append(np.array([own.factor(unit) for unit in np.eye(len(own.lower))]))
        units = np.hypot(self.spreads, self.resolutions)
        return (self.axes * units[:, None])[:, None] @ self.joint.stack(cells)

    def take(self, rows: np.ndarray) -> "Charts":
        """Some of them."""
        return Charts(self.joint, self.axes[rows], self.spreads[rows])

    def put(self, rows: np.ndarray, other: "Charts") -> None:
        """Replace some of them."""
        self.axes[rows], self.spreads[rows] = other.axes, other.spreads

    def theta(self, row: int) -> Floats:
        """The parameters of one."""
        root, found = self.axes[row] * self.spreads[row], []
        for own, place in zip(self.joint.structures, self.joint.places, strict=True):
            if isinstance(own, Diagonal):
                found.append(self.spreads[row, place][: own.n_sd])
            else:
                found.append(triangular_root(root[place, place]).T[np.triu_indices(own.size)])
        return np.concatenate(found)
