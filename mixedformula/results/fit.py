"""What every kind of fit can do. The methods are thin, and delegate."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Generic, NoReturn, Self, TypeVar

import numpy as np
import pandas as pd

from mixedformula import report
from mixedformula._arguments import count, flag, option, positive
from mixedformula._machine import one_blas_thread
from mixedformula._parallel import attempt
from mixedformula._types import Floats, Ints
from mixedformula.errors import FitError, quietly
from mixedformula.fitting.call import Call
from mixedformula.fitting.control import Control
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.new_response import new_response
from mixedformula.fitting.notices import announce, warn_if_stopped
from mixedformula.fitting.optimum import SavedOptimum
from mixedformula.fitting.options import FitOptions
from mixedformula.fitting.singular import SINGULAR_TOLERANCE, singular_terms
from mixedformula.formula import Design
from mixedformula.inference import conditional_modes
from mixedformula.report.convergence import Convergence
from mixedformula.report.guidance import Guided
from mixedformula.report.markup import notebook
from mixedformula.report.pca import PrincipalComponents
from mixedformula.results.allfit import AllFit, fit_with_each
from mixedformula.results.describe import information_criteria, variance_components
from mixedformula.results.extract import extract
from mixedformula.results.habits import FIT_HABITS

Kind = TypeVar("Kind", bound=Estimates)


class MerMod(Guided, ABC, Generic[Kind]):
    """A fitted mixed model. It is immutable, and holds its own copy of the data."""

    _noun = "fit"
    _way_to_numbers = "Take numbers from it with a method, such as fixef(), fitted() or tidy()."
    _habits = FIT_HABITS
    _kind: ClassVar[str]  # its name in a saved file
    _options_type: ClassVar[type[FitOptions]]
    _call: Call[FitOptions]
    _estimates: Kind

    def __init__(self, call: Call, estimates: Kind) -> None:
        vars(self).update(_call=call, _estimates=estimates)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A fit is immutable; update() makes a changed one.")

    @staticmethod
    @abstractmethod
    def _estimate(
        call: Call, design: Design, like: Kind | None, known: SavedOptimum | None = None, /
    ) -> Kind:
        """Fit a design, reusing what it shares with a fit `like` it."""

    @abstractmethod
    def _description(self) -> report.FitDescription:
        """All that `print` shows."""

    @abstractmethod
    def _summary_parts(
        self, ddf: str | None, vcov: str | None
    ) -> tuple[report.FitDescription, pd.DataFrame, Floats]:
        """The description, the table of coefficients and their covariance."""

    @property
    def _control(self) -> Control:
        return self._call.options.control

    @classmethod
    def _fit(cls, call: Call, design: Design | None = None, like: Kind | None = None) -> Self:
        with one_blas_thread():
            estimates = cls._estimate(call, design or call.design(), like)
            announce(estimates, call.options.control)
        return cls(call, estimates)

    def __repr__(self) -> str:
        return report.fit_text(self._description())

    def _repr_html_(self) -> str:
        return notebook(report.fit_blocks(self._description()))

    def summary(
        self,
        ddf: str | None = None,
        vcov: str | None = None,
        *,
        correlation: bool | None = None,
        digits: int | None = None,
    ) -> report.Summary:
        """Summarize the fit as lme4 does, or with `ddf` as lmerTest does.

        Parameters
        ----------
        ddf : {"Satterthwaite", "Kenward-Roger"}, optional
            Give a linear fit's coefficients degrees of freedom and p-values.
        vcov : {"CR2"}, optional
            Cluster-robust errors for a linear fit with nested groups, with their own df.
        correlation : bool, optional
            Whether to print the correlations of the fixed effects; by default, for up to 12.
        digits : int, optional
            Significant digits, as in R.

        Returns
        -------
        Summary
            It prints R's text; ``.coefficients`` is the table of fixed effects.
        """
        correlation = None if correlation is None else flag("correlation", correlation)
        digits = None if digits is None else count("digits", digits, most=22)
        description, table, matrix = self._summary_parts(ddf, vcov)
        names = description.fixef.index
        covariance = pd.DataFrame(matrix, names, names)
        return report.Summary(
            description, table.set_axis(names), self._quartiles(), covariance, correlation, digits
        )

    def _quartiles(self) -> Floats | None:
        return np.quantile(
            self._estimates.residuals("pearson") / self.sigma(), np.linspace(0, 1, 5)
        )

    def fixef(self) -> pd.Series:
        """Return the fixed effects, under R's names."""
        return extract(self._estimates, "fixef")

    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the fixed effects."""
        names = list(self._estimates.design.names)
        return pd.DataFrame(self._estimates.vcov, index=names, columns=names, copy=True)

    def VarCorr(self) -> report.VarCorr:
        """Return each term's covariance matrix, by group; ``.to_frame()`` is the long form."""
        return variance_components(self._estimates)

    def ranef(self) -> report.RandomEffects:
        """Return the conditional modes, by group; ``.to_frame()`` adds their conditional SDs."""
        estimates = self._estimates
        modes = conditional_modes.by_group(estimates.design, estimates.effects)
        return report.RandomEffects(modes, partial(conditional_modes.conditional_sds, estimates))

    def coef(self) -> report.GroupTables:
        """Return the fixed plus the random effects for each level, by group."""
        return report.GroupTables(conditional_modes.coefficients(self._estimates))

    def rePCA(self) -> PrincipalComponents:
        """Return the principal components of each grouping factor's relative covariance."""
        return PrincipalComponents(conditional_modes.principal_components(self._estimates))

    def sigma(self) -> float:
        """Return the residual standard deviation, or 1 for a family that has none."""
        return extract(self._estimates, "sigma")

    def logLik(self) -> float:
        """Return the log-likelihood; for a REML fit, the restricted one."""
        return -self._estimates.value / 2

    def AIC(self) -> float:
        """Return Akaike's information criterion, from `logLik`."""
        return information_criteria(self._estimates)["AIC"]

    def BIC(self) -> float:
        """Return the Bayesian information criterion, from `logLik`."""
        return information_criteria(self._estimates)["BIC"]

    def nobs(self) -> int:
        """Return the number of rows that were fitted."""
        return self._estimates.nobs

    def ngrps(self) -> pd.Series:
        """Return the number of levels of each grouping factor."""
        return extract(self._estimates, "l_i")

    def df_residual(self) -> int:
        """Return the number of rows less the number of parameters."""
        return self._estimates.nobs - self._estimates.n_parameters

    def isREML(self) -> bool:
        """Return whether the fit is by REML."""
        return self._estimates.reml

    def isSingular(self, tol: float = SINGULAR_TOLERANCE) -> bool:
        """Return whether a variance is zero, or some effects are perfectly correlated.

        Parameters
        ----------
        tol : float, default 1e-4
            The least relative SD that is not zero, for columns scaled to be orthonormal.
        """
        estimates = self._estimates
        return bool(singular_terms(estimates, positive("tol", tol)) or estimates.other_boundaries())

    def convergence(self) -> Convergence:
        """Return the optimizer's record, and the outcome of the optimality check."""
        return Convergence(self._estimates.search, self._estimates.value, self.isSingular())

    def fitted(self) -> pd.Series:
        """Return the conditional means, with the data's index."""
        return self._estimates.design.pad(self._estimates.mean.copy())

    def _residuals(self, type: str, scaled: bool) -> pd.Series:
        kind = option("type", type, ("response", "pearson", "deviance", "working"))
        divisor = self.sigma() if flag("scaled", scaled) else 1.0
        return self._estimates.design.pad(self._estimates.residuals(kind) / divisor)

    def getME(self, name: str) -> Any:
        """Return a component of the fit.

        Parameters
        ----------
        name : str
            lme4's name, such as ``"X"``, ``"Z"``, ``"theta"``, ``"Lambda"``, ``"L"``, ``"ST"``,
            ``"devcomp"`` or ``"devfun"``. An unknown one is an error that lists them all.

        Returns
        -------
        object
            A copy: the fit does not change with it.
        """
        return extract(self._estimates, name)

    def update(self, formula: str | None = None, **changes: Any) -> Self:
        """Fit again, with changes.

        Parameters
        ----------
        formula : str, optional
            A dot stands for the old side, as in ``". ~ . + x - (1 | g)"``. It can use any column
            of the data. A new formula discards an old `start`.
        **changes
            Any argument of the fitting function, `data` among them.

        Returns
        -------
        fit
            A new fit.
        """
        return self._fit(self._call.changed(self._estimates.design, formula, changes))

    def refit(self, newresp: Any = None) -> Self:
        """Fit the same design to another response.

        Parameters
        ----------
        newresp : array or Series, optional
            A value for each row of the fit, or for each row of its data, on the scale of the
            formula's left side. By default, the same response.

        Returns
        -------
        fit
            A new fit.
        """
        call, design = self._call, self._estimates.design
        if newresp is not None:
            design = replace(design, y=new_response(design, newresp), response_levels=None)
            call = replace(call, response=(design.rows, design.y))
        return self._fit(call, design, self._estimates)

    def refitML(self) -> Self:
        """Return the fit of the same model by maximum likelihood, which may be this one."""
        if not self.isREML():
            return self
        call = self._call.with_options(REML=False)
        return self._fit(call, self._estimates.design, self._estimates)

    def allFit(self, optimizers: list[str] | None = None) -> AllFit:
        """Fit the model with several optimizers, and compare them.

        Parameters
        ----------
        optimizers : list of str, optional
            By default, all that are installed.

        Returns
        -------
        AllFit
            A table with a row for each optimizer; ``[name]`` is that optimizer's fit.
        """
        return fit_with_each(self._with_optimizer, optimizers)

    def _with_options(self, **changes: Any) -> Self:
        """The same design with other options, fitted without warnings."""
        call = self._call.with_options(**changes)
        return type(self)(call, self._estimate(call, self._estimates.design, self._estimates))

    def _with_optimizer(self, optimizer: Any) -> Self:
        return self._with_options(control=replace(self._control, optimizer=optimizer))

    def _by_ml(self) -> Self:
        """The fit by maximum likelihood, for a test or a profile."""
        if not self.isREML():
            return self
        fit = self._with_options(REML=False, verbose=False)
        warn_if_stopped(fit._estimates, fit._control)
        return fit

    def _on_own_rows(self, formula: str) -> Self:
        """A smaller model on the same rows, which repeats none of this fit's warnings."""
        design = self._estimates.design
        call = self._call.changed(design, formula, {"subset": design.rows, "verbose": False})
        with quietly():
            fit = type(self)(call, self._estimate(call, call.design(), None))
        warn_if_stopped(fit._estimates, fit._control)
        return fit

    def _on_rows(self, rows: Ints) -> Self:
        """The same model on some of its rows, fitted silently."""
        control = replace(self._control, progress=False)
        call = self._call.with_options(subset=rows, verbose=False, control=control)
        return type(self)(call, self._estimate(call, call.design(), None))

    def _for_replicates(self) -> Self:
        """The same fit, whose refits are silent and make one start unless more were asked for."""
        control = replace(self._control, n_starts=self._control.n_starts or 1, progress=False)
        options = replace(self._call.options.without_start(), control=control, verbose=False)
        return type(self)(replace(self._call, options=options), self._estimates)

    def _batch_size(self) -> int:
        """How many replicates are best fitted together."""
        return 1

    def _replicates(self, responses: list[Any]) -> Iterator[Any]:
        """The fit to each simulated response, or its error."""
        return (attempt(self._replicate, y) for y in responses)

    def _replicate(self, y: Floats, known: SavedOptimum | None = None) -> Self:
        """The fit to a simulated response; one that does not converge is an error."""
        design = replace(self._estimates.design, y=y, response_levels=None)
        call = replace(self._call, response=(design.rows, y))
        estimates = self._estimate(call, design, self._estimates, known)
        if not estimates.search.converged:
            raise FitError("The optimizer did not converge")
        return type(self)(call, estimates)
