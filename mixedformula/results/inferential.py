"""The inference that linear and generalized fits share. The methods are thin, and delegate."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._arguments import count, option, spelled
from mixedformula._types import Floats
from mixedformula.errors import MixedFormulaError
from mixedformula.formula import select_terms
from mixedformula.formula.syntax.reductions import written
from mixedformula.inference.explained import UndefinedError, VarianceShares, variance_shares
from mixedformula.inference.simulation import simulator_of
from mixedformula.inference.test_statistics import t_tests
from mixedformula.inference.wald import Asymptotic, WaldMethod
from mixedformula.report import FitDescription, Table
from mixedformula.report.variance_shares import ICC, R2
from mixedformula.results.bootstrap import Bootstrap, bootstrap
from mixedformula.results.deletions import drop_by_f, drop_fixed
from mixedformula.results.diagnostic import Diagnostic
from mixedformula.results.fit import Kind
from mixedformula.results.fixed_effect_tests import contrast_tests, term_tests
from mixedformula.results.intervals import Profiles, chosen_parameters, intervals
from mixedformula.results.marginal_means import MarginalMeans, means_of


class Inferential(Diagnostic[Kind]):
    """A fit with its tests, intervals, simulations and marginal means.

    Wherever `ddf` is left out, a linear fit uses Satterthwaite's method, and a generalized one
    Wald's z and chi-square tests.
    """

    def _method(self, ddf: str | None) -> WaldMethod:
        """The covariance and degrees of freedom that go by a name."""
        if ddf is not None:
            raise MixedFormulaError(
                f"ddf={ddf!r} is for linear fits. This fit has Wald tests if ddf is left out, "
                "and likelihood-ratio tests by mixedformula.anova() or PBmodcomp()."
            )
        return Asymptotic(self._estimates.beta, self._estimates.vcov)

    def _summary_parts(
        self, ddf: str | None, vcov: str | None
    ) -> tuple[FitDescription, pd.DataFrame, Floats]:
        if vcov is not None:
            raise MixedFormulaError(
                "Cluster-robust errors are for linear fits. For errors from a bootstrap, use "
                "bootMer(lambda fit: fit.fixef())."
            )
        method = self._method(ddf)
        table = t_tests(method, np.eye(len(method.beta)))
        if self._estimates.sigma is not None:  # lme4 says "t" here, and still refers it to z
            table = table.rename(columns={"z value": "t value"})
        return self._description(), table, method.vcov

    def anova(self, type: int = 3, ddf: str | None = None) -> Table:
        """Test each fixed term.

        Parameters
        ----------
        type : {1, 2, 3}, default 3
            Each term after those before it; after all that do not contain it; or after all,
            with equal weights for the levels of other factors whatever their contrasts.
        ddf : {"Satterthwaite", "Kenward-Roger"}, optional
            For a linear fit.

        Returns
        -------
        Table
            F tests, or for a generalized fit Wald chi-square tests.
        """
        return term_tests(self._estimates, self._method(ddf), type)

    def contest(
        self,
        L: Any,
        rhs: Any = 0.0,
        *,
        joint: bool = True,
        ddf: str | None = None,
        level: float = 0.95,
    ) -> Table:
        """Test the hypothesis L beta = rhs.

        Parameters
        ----------
        L : array of shape (p,) or (k, p), DataFrame or dict
            A DataFrame or dict names the coefficients that are not zero.
        rhs : float or array of shape (k,), default 0
            The values under the hypothesis.
        joint : bool, default True
            One test of all rows, or a test and an interval for each.
        ddf : {"Satterthwaite", "Kenward-Roger"}, optional
            For a linear fit.
        level : float, default 0.95
            The coverage of those intervals.
        """
        return contrast_tests(self._estimates, self._method(ddf), L, rhs, joint, level)

    def drop1(self, test: str = "Chisq", *, ddf: str | None = None) -> Table:
        """Test the deletion of each fixed term that is part of no other, on this fit's rows.

        Parameters
        ----------
        test : {"Chisq", "F", "none"}, default "Chisq"
            Likelihood-ratio tests, for which a REML fit is fitted again by maximum likelihood;
            a linear fit's F tests; or AIC alone.
        ddf : {"Satterthwaite", "Kenward-Roger"}, optional
            For the F tests.
        """
        test = option("test", test, ("Chisq", "F", "none"))
        if self._kind == "glmer" and (test == "F" or ddf is not None):
            raise MixedFormulaError(
                "F tests and ddf are for linear fits. Leave test and ddf out for likelihood-ratio "
                "tests, or use anova() for Wald tests."
            )
        if test == "F":
            return drop_by_f(self, self._method(ddf or "Satterthwaite").name)
        if ddf is not None:
            raise MixedFormulaError("ddf= applies to test='F' alone.")
        return drop_fixed(self, test == "Chisq")

    def REMLcrit(self) -> float:
        """Raise, since this is for linear fits; the error says what applies."""
        raise MixedFormulaError("Only a linear fit has a REML criterion. Use -2 * logLik().")

    def ranova(self) -> Any:
        """Raise, since this is for linear fits; the error says what applies."""
        terms = self._estimates.design.terms
        if len(terms) == 1 == len(terms[0].columns):  # without it there is no mixed model to fit
            method = "" if self._kind == "glmer" else ", method='boot'"
            raise MixedFormulaError(
                f"ranova() is for linear fits. To judge {terms[0].bar.text}, the only random "
                f"term, see the interval for its standard deviation: confint('theta_'{method})."
            )
        raise MixedFormulaError(
            "ranova() is for linear fits. Fit the smaller model with update(), and compare the "
            "two by mixedformula.anova() or PBmodcomp()."
        )

    def step(self, *_: Any, **__: Any) -> Any:
        """Raise, since this is for linear fits; the error says what applies."""
        each = " drop1() tests each fixed term." if self._kind == "glmer" else ""
        raise MixedFormulaError(
            "step() is for linear fits. Remove one term at a time with update(), and compare the "
            f"fits by mixedformula.anova().{each}"
        )

    def confint(
        self,
        parm: str | Sequence[str] | None = None,
        level: float = 0.95,
        method: str = "profile",
        *,
        nsim: int | None = None,
        seed: Any = None,
        n_jobs: int | None = None,
        boot_type: str | None = None,
    ) -> Table:
        """Compute confidence intervals.

        Parameters
        ----------
        parm : str or list of str, optional
            Rows such as ``"sd_Days|Subject"`` or ``"sigma"``; ``"beta_"`` for the fixed effects,
            and ``"theta_"`` for the others. By default, all.
        level : float, default 0.95
            The coverage.
        method : {"profile", "Wald", "boot"}, default "profile"
            Profiles are of the full likelihood, also for a REML fit. Wald intervals are NaN for
            all but the fixed effects.
        nsim, seed, n_jobs, boot_type : optional
            For the bootstrap: 500 replicates and percentiles by default; see `bootMer`.

        Returns
        -------
        Table
            With columns such as ``2.5 %`` and ``97.5 %``.
        """
        method = option("method", method, ("profile", "Wald", "boot"))
        boot_type = spelled(boot_type, ("perc", "basic", "norm"))
        boot = {"nsim": nsim, "seed": seed, "n_jobs": n_jobs, "boot_type": boot_type}
        return intervals(
            self, parm, level, method, {k: v for k, v in boot.items() if v is not None}
        )

    def profile(self, which: str | Sequence[str] | None = None) -> Profiles:
        """Profile the likelihood.

        Parameters
        ----------
        which : str or list of str, optional
            As `parm` in `confint`.

        Returns
        -------
        Profiles
            With ``.to_frame()`` and ``.confint(level)``.
        """
        return Profiles(self, chosen_parameters(self, which))

    def simulate(self, nsim: int = 1, seed: Any = None, *, re_form: Any = "~0") -> pd.DataFrame:
        """Simulate responses from the fit, in the form that `refit` takes.

        Parameters
        ----------
        nsim : int, default 1
            The number of responses.
        seed : int or Generator, optional
            For a result that can be repeated.
        re_form : str or None, default "~0"
            The terms that keep their conditional modes, as in `predict`; others are drawn anew.

        Returns
        -------
        DataFrame
            The columns ``sim_1``, ``sim_2`` and so on; for a ``cbind`` response, two under each.
        """
        kept = select_terms(self._estimates.design, re_form)
        return simulator_of(self._estimates, kept).frame(count("nsim", nsim), seed)

    def bootMer(
        self,
        FUN: Callable[[Any], Any],
        nsim: int = 1,
        seed: Any = None,
        *,
        n_jobs: int = 1,
        type: str = "parametric",
        use_u: bool = False,
    ) -> Bootstrap:
        """Bootstrap a statistic, by fitting the model to simulated responses.

        Parameters
        ----------
        FUN : callable
            From a fit to a number, an array, a Series or a dict of numbers.
        nsim : int, default 1
            The number of replicates.
        seed : int or Generator, optional
            It gives the same result for any `n_jobs`.
        n_jobs : int, default 1
            Processes, through joblib; -1 is all that there are.
        type : {"parametric", "semiparametric"}, default "parametric"
            The second resamples a linear fit's own residuals and random effects.
        use_u : bool, default False
            Whether the random effects stay at their conditional modes.

        Returns
        -------
        Bootstrap
            With ``t0``, ``t``, ``n_failed`` and ``confint()``.
        """
        return bootstrap(self, FUN, nsim, seed, n_jobs, type, use_u)

    def emmeans(
        self,
        specs: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        type: str = "link",
        ddf: str | None = None,
        level: float = 0.95,
    ) -> MarginalMeans:
        """Estimate marginal means: other factors get equal weights, and numbers their means.

        Parameters
        ----------
        specs : str or list of str
            The columns whose levels get a mean each; an empty list gives the overall mean.
            A formula such as ``"~ a * b | c"`` also names `by`.
        by : str or list of str, optional
            Further columns, within whose levels contrasts are made.
        at : dict, optional
            The values to use for some columns.
        type : {"link", "response"}, default "link"
            The second undoes the link, or a linear model's log, root or scaling of the response.
        ddf : {"Satterthwaite", "Kenward-Roger"}, optional
            For a linear fit.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        MarginalMeans
            With ``.pairs()`` and ``.contrast()``.
        """
        return means_of(self._estimates, self._method(ddf), specs, by, at, type, level)

    def _shares(self) -> VarianceShares:
        def null_intercept() -> float:
            formula = self._estimates.design.formula
            right = ["1", *formula.fixed.offsets, *map(written, formula.bars)]
            return float(self._on_own_rows(f". ~ {' + '.join(right)}").fixef().iloc[0])

        return variance_shares(self._estimates, null_intercept)

    def icc(self) -> ICC:
        """Return the intraclass correlation, as ``.adjusted`` and ``.unadjusted``."""
        return ICC(self._shares())

    def r2(self) -> R2:
        """Return Nakagawa's R squared, as ``.marginal`` and ``.conditional``."""
        return R2(self._shares())

    def apa(self) -> str:
        """Return a line for a paper: the ICC, where the family has one, AIC, BIC and logLik."""
        parts = [
            f"AIC = {self.AIC():.1f}",
            f"BIC = {self.BIC():.1f}",
            f"logLik = {self.logLik():.1f}",
        ]
        with suppress(UndefinedError):
            parts.insert(0, f"ICC = {self.icc().adjusted:.2f}")
        return ", ".join(parts)
