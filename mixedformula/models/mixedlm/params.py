"""The parameters of a `MixedLM`, in its three parameterizations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedformula._arguments import flag, positive
from mixedformula._types import Floats
from mixedformula.covariance.base import triangular_root
from mixedformula.errors import DataError
from mixedformula.formula.data import finite_array, float_array


def covariance_root(name: str, covariance: Floats) -> Floats:
    """The lower-triangular root, which a singular covariance also has."""
    if not len(covariance):
        return covariance
    sds = np.sqrt(np.abs(covariance.diagonal()))
    scale = np.where(sds > 0, sds, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    if values[0] < -1e-9:
        raise DataError(f"{name} is not a covariance: some variance in it is negative.")
    return triangular_root(sds[:, None] * vectors * np.sqrt(np.where(values > 1e-15, values, 0)))


@dataclass
class MixedLMParams:
    """The parameters of a `MixedLM`, as statsmodels has them.

    The variances are in the *profile* parameterization: relative to the residual variance.
    `scaled` gives the *user* one, and ``use_sqrt=True`` packs the *square-root* one.

    Attributes
    ----------
    fe_params : ndarray of shape (k_fe,)
    cov_re : ndarray of shape (k_re, k_re)
    vcomp : ndarray of shape (k_vc,)
    """

    fe_params: Floats
    cov_re: Floats
    vcomp: Floats

    @staticmethod
    def from_components(
        fe_params: Any = None, cov_re: Any = None, cov_re_sqrt: Any = None, vcomp: Any = None
    ) -> "MixedLMParams":
        """Make parameters from their parts.

        Parameters
        ----------
        fe_params, cov_re, vcomp : array, optional
            A part that is left out is empty.
        cov_re_sqrt : array, optional
            A root of `cov_re`, in its place.
        """
        if cov_re_sqrt is not None:
            if cov_re is not None:
                raise DataError("cov_re and cov_re_sqrt say the same thing. Give one of them.")
            root = finite_array("cov_re_sqrt", cov_re_sqrt, 2)
            cov_re = root @ root.T
        square = float_array("cov_re", np.empty((0, 0)) if cov_re is None else cov_re, 2)
        if square.shape[0] != square.shape[1] or not np.allclose(square, square.T, atol=0):
            raise DataError("cov_re must be a symmetric matrix with no NaN.")
        fixed, variances = (
            float_array(name, () if own is None else own, 1)
            for name, own in (("fe_params", fe_params), ("vcomp", vcomp))
        )
        return MixedLMParams(fixed, square, variances)

    @staticmethod
    def from_packed(
        params: Any, k_fe: int, k_re: int, use_sqrt: bool, has_fe: bool
    ) -> "MixedLMParams":
        """Unpack a vector; the inverse of `get_packed`.

        Parameters
        ----------
        params : array
        k_fe, k_re : int
            The numbers of fixed effects and of correlated random ones; the rest are components.
        use_sqrt, has_fe : bool
            As in `get_packed`. Without fixed effects in the vector, they are zero.
        """
        values, first = finite_array("params", params, 1), k_fe * flag("has_fe", has_fe)
        if len(values) < (last := first + k_re * (k_re + 1) // 2):
            raise DataError(f"params has {len(values)} values, but needs at least {last}.")
        lower = np.zeros((k_re, k_re))
        lower[np.tril_indices(k_re)] = values[first:last]
        fixed = values[:first] if has_fe else np.zeros(k_fe)
        if flag("use_sqrt", use_sqrt):
            return MixedLMParams(fixed, lower @ lower.T, values[last:] ** 2)
        return MixedLMParams(fixed, lower + np.tril(lower, -1).T, values[last:])

    def get_packed(self, use_sqrt: bool, has_fe: bool = False) -> Floats:
        """Return the lower triangle of `cov_re` by rows, and then `vcomp`.

        Parameters
        ----------
        use_sqrt : bool
            Pack the Cholesky factor and the components' roots instead.
        has_fe : bool, default False
            Put the fixed effects first.
        """
        square, variances = self.cov_re, self.vcomp
        if flag("use_sqrt", use_sqrt):
            square = covariance_root("cov_re", square)
            variances = covariance_root("vcomp", np.diag(variances)).diagonal()
        fixed = self.fe_params if flag("has_fe", has_fe) else np.empty(0)
        return np.concatenate([fixed, square[np.tril_indices(len(square))], variances])

    def scaled(self, scale: float) -> "MixedLMParams":
        """Return the user parameterization; with one over the scale, go back from it.

        Parameters
        ----------
        scale : float
            The residual variance.
        """
        scale = positive("scale", scale)
        return MixedLMParams(self.fe_params.copy(), self.cov_re * scale, self.vcomp * scale)
