"""statsmodels' `MixedLM`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from mixedformula._arguments import choice, count, explains_wrong_arguments, flag, refuse_unknown
from mixedformula._types import Bools, Floats
from mixedformula.errors import ConvergenceWarning, DataError, MixedFormulaError, warn
from mixedformula.fitting.control import Optimizer
from mixedformula.fitting.notices import announce
from mixedformula.formula.data import finite_array
from mixedformula.models.mixedlm.arrays import Arrays, from_arguments
from mixedformula.models.mixedlm.bridge import CONTROL, Bridge
from mixedformula.models.mixedlm.formulas import from_formulas
from mixedformula.models.mixedlm.params import MixedLMParams
from mixedformula.models.mixedlm.patsy_design import Matrix
from mixedformula.models.mixedlm.results import MixedLMResults
from mixedformula.models.mixedlm.scale_free import ScaleFree
from mixedformula.models.mixedlm.translation import Translation

FitMethod: TypeAlias = Literal["newton", "bfgs", "lbfgs", "cg", "ncg", "nm", "powell"]
# The optimizer for each of statsmodels' names.
_METHODS: dict[str, Optimizer] = {
    "newton": "newton",
    "bfgs": "BFGS",
    "lbfgs": "L-BFGS-B",
    "cg": "CG",
    "ncg": "TNC",
    "nm": "Nelder-Mead",
    "powell": "Powell",
}


class MixedLM:
    """A linear mixed model, given as in statsmodels and fitted by `lmer`'s engine.

    Parameters
    ----------
    endog : array of shape (n,)
        The response.
    exog : array of shape (n, k_fe)
        The fixed effects' columns; no constant is added.
    groups : array of shape (n,)
        The labels of independent groups.
    exog_re : array of shape (n, k_re), optional
        The columns of the correlated random effects; by default an intercept, unless there are
        variance components.
    exog_vc : VCSpec or dict, optional
        Variance components. A dict maps each one's name to a dict of the groups' matrices.
    use_sqrt : bool, default True
        Whether packed parameters, and `score`, are in the square-root parameterization.
    missing : {"none", "drop", "raise"}, default "none"
        A row with NaN is an error, unless it is dropped.

    Attributes
    ----------
    endog, exog, endog_names, exog_names, group_labels, nobs, n_groups, k_fe, k_re, k_re2, k_vc
        As in statsmodels.
    reml : bool
        Whether `loglike` is the restricted one; `fit` sets it.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        exog_vc: Any = None,
        use_sqrt: bool = True,
        missing: str = "none",
        **unknown: Any,
    ) -> None:
        refuse_unknown("MixedLM", unknown, ["exog_re", "exog_vc", "use_sqrt", "missing"])
        self._adopt(from_arguments(endog, exog, groups, exog_re, exog_vc, missing), None, use_sqrt)

    def _adopt(self, arrays: Arrays, recipe: Matrix | None, use_sqrt: bool) -> None:
        self._arrays, self._recipe = arrays, recipe
        self.use_sqrt, self.reml = flag("use_sqrt", use_sqrt), True
        self.endog, self.exog = arrays.y.copy(), arrays.X.copy()
        self.endog_names, self.exog_names = arrays.response, list(arrays.fixed_names)
        self.group_labels, self.n_groups = arrays.groups.tolist(), len(arrays.groups)
        self.nobs, self.k_fe = arrays.X.shape
        self.k_re, self.k_vc = len(arrays.random_names), len(arrays.components)
        self.k_re2 = self.k_re * (self.k_re + 1) // 2

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        re_formula: str | None = None,
        vc_formula: dict[str, str] | None = None,
        subset: Any = None,
        *,
        groups: Any,
        use_sparse: bool = False,
        use_sqrt: bool = True,
        missing: str = "none",
        **unknown: Any,
    ) -> "MixedLM":
        """Make a model from statsmodels' formulas.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + C(a)"``.
        data : DataFrame or other table
        re_formula : str, optional
            Such as ``"~x"``; by default an intercept, unless there are variance components.
        vc_formula : dict, optional
            For each component's name, a formula such as ``"0 + C(a)"``.
        subset : array, optional
            A mask, or labels of the data's index.
        groups : str or array
            A column's name, or a label for each row.
        use_sparse : bool, default False
            Either value gives the same: the components are always held sparse.
        use_sqrt, missing
            As in `MixedLM`.
        **unknown
            Any other keyword is an error.
        """
        known = ["re_formula", "vc_formula", "subset", "use_sparse", "use_sqrt", "missing"]
        refuse_unknown("from_formula", unknown, known)
        flag("use_sparse", use_sparse)
        model = cls.__new__(cls)
        parts = from_formulas(formula, data, groups, re_formula, vc_formula, subset, missing)
        model._adopt(*parts, use_sqrt)
        return model

    @cached_property
    def _bridge(self) -> Bridge:
        return Bridge(Translation(self._arrays, [np.arange(self.k_re)] if self.k_re else []))

    def _unpacked(self, name: str, given: Any) -> MixedLMParams:
        """From our parameters or statsmodels', or a vector with or without the fixed effects."""
        if hasattr(given, "cov_re"):
            own = MixedLMParams.from_components(given.fe_params, given.cov_re, vcomp=given.vcomp)
        else:
            values, size = finite_array(name, given, 1), self.k_re2 + self.k_vc
            if len(values) not in (size, size + self.k_fe):
                raise DataError(
                    f"{name} must have {size} values, or {self.k_fe} fixed effects and those."
                )
            own = MixedLMParams.from_packed(
                values, self.k_fe, self.k_re, self.use_sqrt, len(values) > size
            )
        sizes = len(own.fe_params) or self.k_fe, len(own.cov_re), len(own.vcomp)
        if (
            sizes != (self.k_fe, self.k_re, self.k_vc)
            or not np.isfinite(own.get_packed(False, True)).all()
        ):
            raise DataError(
                f"{name} must be finite, with {self.k_fe} fe_params, a cov_re of order {self.k_re} "
                f"and {self.k_vc} vcomp."
            )
        return own

    def _surface(self, params: MixedLMParams, reml: bool, profile_fe: bool) -> ScaleFree:
        bridge, size = self._bridge, self.k_re2 + self.k_vc
        estimates = bridge.at(_template(params), reml)
        if not profile_fe and len(params.fe_params) != self.k_fe:
            raise DataError(f"params must have the {self.k_fe} fe_params.")
        changes = (MixedLMParams.from_packed(e, 0, self.k_re, False, False) for e in np.eye(size))
        directions = np.array([bridge.whitened(estimates, _template(own)) for own in changes])
        return ScaleFree(estimates, estimates.beta if profile_fe else params.fe_params, directions)

    def loglike(self, params: Any, profile_fe: bool = True) -> float:
        """Return the log-likelihood, with the scale profiled out.

        Parameters
        ----------
        params : MixedLMParams or array
            A vector is packed as `use_sqrt` says, with or without the fixed effects.
        profile_fe : bool, default True
            Whether the fixed effects are profiled out too.
        """
        own = self._unpacked("params", params)
        return self._surface(own, self.reml, flag("profile_fe", profile_fe)).value

    def score(self, params: Any, profile_fe: bool = True) -> Floats:
        """Return the gradient of `loglike` in the packed parameters.

        Parameters
        ----------
        params, profile_fe
            As in `loglike`. Unless they are profiled out, the fixed effects come first.
        """
        own = self._unpacked("params", params)
        gradient = self._surface(own, self.reml, flag("profile_fe", profile_fe)).gradient()
        fixed, variances = np.split(gradient, [self.k_fe])
        if self.use_sqrt:
            roots = own.get_packed(True) if hasattr(params, "cov_re") else np.asarray(params, float)
            variances = self._in_roots(variances, roots[-len(variances) :])
        return variances if profile_fe else np.append(fixed, variances)

    def _in_roots(self, gradient: Floats, roots: Floats) -> Floats:
        places, (slope, root) = np.tril_indices(self.k_re), np.zeros((2, self.k_re, self.k_re))
        slope[places], root[places] = gradient[: self.k_re2], roots[: self.k_re2]
        return np.append(((slope + slope.T) @ root)[places], (2 * gradient * roots)[self.k_re2 :])

    def hessian(self, params: Any) -> tuple[Floats, bool]:
        """Return the Hessian of `loglike`, and whether the covariance is singular.

        Parameters
        ----------
        params : MixedLMParams or array
            As in `loglike`, with the fixed effects. The Hessian is in those and in the profile
            parameterization, whatever `use_sqrt` is.
        """
        own = self._unpacked("params", params)
        singular = not own.get_packed(True)[_diagonal(self.k_re, self.k_vc)].all()
        return self._surface(own, self.reml, False).hessian(), singular

    @explains_wrong_arguments
    def fit(
        self,
        start_params: Any = None,
        reml: bool = True,
        *,
        free: Any = None,
        method: FitMethod | Sequence[FitMethod] | None = None,
        maxiter: int | None = None,
    ) -> MixedLMResults:
        """Fit the model. The other options of statsmodels, such as penalties, are errors.

        Parameters
        ----------
        start_params : MixedLMParams or array, optional
            As in `loglike`; the fixed effects need no start.
        reml : bool, default True
        free : MixedLMParams, optional
            A mask: a variance parameter with a 0 stays at its start, by default the identity.
            ``cov_re=np.eye(k)`` makes the random effects independent.
        method : str or list of str, optional
            ``"newton"`` by default; ``"bfgs"``, ``"lbfgs"``, ``"cg"``, ``"ncg"``, ``"nm"`` or
            ``"powell"``. Those in a list are tried in turn until one converges.
        maxiter : int, optional
            Newton's method gets an evaluation for each, and the others two for each parameter.

        Returns
        -------
        MixedLMResults
        """
        self.reml = flag("reml", reml)
        listed = method if isinstance(method, list | tuple) and method else [method or "newton"]
        methods = [_METHODS[choice("method", str(own).lower(), _METHODS)] for own in listed]
        maxiter = None if maxiter is None else count("maxiter", maxiter)
        start = None if start_params is None else self._unpacked("start_params", start_params)
        mask, bridge = self._mask(free), self._bridge
        if not mask.all():
            square = MixedLMParams.from_packed(1.0 * mask, 0, self.k_re, False, False).cov_re > 0
            count_of, block = connected_components(square) if self.k_re else (0, np.empty(0))
            plain = (square == (block == block[:, None])).all() and mask[self.k_re2 :].all()
            if not plain or (start is not None and start.cov_re[~square].any()):
                return self._fit_held(mask, start, methods if method else None, maxiter)
            blocks = [np.flatnonzero(block == k) for k in range(count_of)]
            bridge = Bridge(Translation(self._arrays, blocks))
        theta = None if start is None else bridge.theta(_template(start), "start_params")
        for name in methods:
            budget = maxiter and 1 + maxiter * (1 if name == "newton" else 2 * len(mask) + 2)
            control = replace(CONTROL, optimizer=name, maxfun=budget)
            fit = bridge.fit(self.reml, start=theta, control=control)
            if fit._estimates.search.converged:
                break
        remedy = "Raise maxiter, or leave it out." if maxiter else "Leave method out."
        if not maxiter and name == "newton":
            remedy = "Try another method, such as 'lbfgs', or simplify the random effects."
        announce(fit._estimates, stopping_remedy=remedy)
        return MixedLMResults(
            self, bridge, fit._estimates, mask, fit._estimates.search.converged, fit
        )

    def _mask(self, free: Any) -> Bools:
        if free is None:
            return np.ones(self.k_re2 + self.k_vc, bool)
        if not hasattr(free, "cov_re"):
            raise DataError("free must be a MixedLMParams; see MixedLMParams.from_components.")
        own = self._unpacked("free", free)
        if not np.isin(own.get_packed(False, True), (0, 1)).all():
            raise DataError("free must hold 1 for what is estimated and 0 for what is held.")
        if not own.fe_params.all():
            raise MixedFormulaError(
                "free cannot hold a fixed effect. Subtract its term from endog, and drop it."
            )
        return own.get_packed(False) > 0

    def _fit_held(
        self, mask: Bools, start: Any, methods: Any, maxiter: int | None
    ) -> MixedLMResults:
        """Hold any elements of the Cholesky factor, as no formula of lme4's can."""
        from scipy.optimize import minimize

        if methods and not set(methods) <= {"BFGS", "L-BFGS-B"}:
            raise MixedFormulaError("This mask in free needs method='bfgs' or 'lbfgs'.")
        roots = 1.0 * _diagonal(self.k_re, self.k_vc) if start is None else start.get_packed(True)

        def surface(values: Floats) -> ScaleFree:
            roots[mask] = values
            own = MixedLMParams.from_packed(roots, 0, self.k_re, True, False)
            return self._surface(own, self.reml, True)

        def objective(values: Floats) -> tuple[float, Floats]:
            here = surface(values)
            return -here.value, -self._in_roots(here.gradient()[self.k_fe :], roots)[mask]

        values, converged = roots[mask], True
        if mask.any():
            options = {"maxiter": maxiter or 1000, "gtol": 1e-7}
            found = minimize(
                objective, values, jac=True, method=(methods or ["BFGS"])[0], options=options
            )
            values, converged = found.x, bool(found.jac @ (found.hess_inv @ found.jac) < 1e-4)
        if not converged:
            warn(
                "The optimizer did not converge. Raise maxiter, or give start_params.",
                ConvergenceWarning,
            )
        return MixedLMResults(self, self._bridge, surface(values).estimates, mask, converged, None)


def _template(params: MixedLMParams) -> Floats:
    return block_diag(params.cov_re, np.diag(params.vcomp))


def _diagonal(k_re: int, k_vc: int) -> Bools:
    """Which packed parameters are variances."""
    return np.append(np.equal(*np.tril_indices(k_re)), np.ones(k_vc, bool))
