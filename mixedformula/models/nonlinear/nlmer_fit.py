"""A fitted nonlinear mixed model."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mixedformula._arguments import spelled
from mixedformula._types import Floats
from mixedformula.errors import MixedFormulaError
from mixedformula.fitting.call import Call
from mixedformula.inference.explained import UndefinedError
from mixedformula.inference.test_statistics import joint_tests
from mixedformula.models.nonlinear.curve_prediction import NonlinearPrediction
from mixedformula.models.nonlinear.linearized import NonlinearEstimates
from mixedformula.models.nonlinear.options import NonlinearOptions
from mixedformula.models.nonlinear.stages import estimate_nonlinear
from mixedformula.report import FitDescription, Table
from mixedformula.report.anova import AnovaTable
from mixedformula.results.describe import description
from mixedformula.results.inferential import Inferential


class NlmerMod(Inferential[NonlinearEstimates]):
    """A fitted nonlinear mixed model; `nlmer` returns it."""

    _kind = "nlmer"
    _options_type = NonlinearOptions
    _estimate = staticmethod(estimate_nonlinear)
    _prediction = NonlinearPrediction
    _call: Call[NonlinearOptions]

    def _description(self) -> FitDescription:
        """Return what the printed fit and its summary say about the model."""
        title = "Nonlinear mixed model fit by maximum likelihood "
        if self._call.options.method != "laplace":
            title += "(Lindstrom-Bates)"
        return description(self._call, self._estimates, title, "nlmerMod", None)

    def _summary_parts(
        self, ddf: str | None, vcov: str | None
    ) -> tuple[FitDescription, pd.DataFrame, Floats]:
        """Return the summary's description, coefficients without p-values, and covariance."""
        described, table, matrix = super()._summary_parts(ddf, vcov)
        return described, table.iloc[:, :3], matrix  # lme4 gives no p-values here

    def anova(self, type: int = 3, ddf: str | None = None) -> Table:
        """Test each fixed term's coefficients together, given all others, by Wald's chi-square.

        Parameters
        ----------
        type, ddf
            Only the defaults apply.
        """
        if spelled(type, ["III"]) not in (3, "III"):
            raise MixedFormulaError("A nonlinear fit has marginal tests alone. Leave type out.")
        recipe = self._estimates.design.recipe
        assign = np.array(recipe.fixed.assign)[recipe.kept]
        identity = np.eye(len(recipe.kept))
        L = {label: identity[assign == k + 1] for k, label in enumerate(recipe.fixed.terms.labels)}
        return AnovaTable(
            joint_tests(self._method(ddf), L, 1.0), ["Marginal Wald chisquare tests", ""]
        )

    def confint(
        self,
        parm: str | Sequence[str] | None = None,
        level: float = 0.95,
        method: str = "Wald",
        **boot: Any,
    ) -> Table:
        """Compute confidence intervals.

        Parameters
        ----------
        parm : str or list of str, optional
            The parameters to give intervals for; by default, all of them.
        level : float, default 0.95
            The confidence level.
        **boot
            The options of the bootstrap, which are those of `LmerMod.confint`.
        method : {"Wald", "boot"}, default "Wald"
            Wald intervals are NaN for all but the fixed effects.
        """
        if spelled(method, ["profile"]) == "profile":
            self.profile()
        return super().confint(parm, level, method, **boot)

    def profile(self, *_: Any, **__: Any) -> NoReturn:
        """Raise an error that names the alternatives, since a nonlinear fit has no profiles."""
        raise MixedFormulaError(
            "A nonlinear fit has no profiles. Use confint(method='boot') or 'Wald'."
        )

    def drop1(self, *_: Any, **__: Any) -> NoReturn:
        """Raise an error that names the alternatives, since nonlinear fits have no drop1()."""
        raise MixedFormulaError(
            "drop1() is not for nonlinear fits. Use update() and mixedformula.anova()."
        )

    def emmeans(self, *_: Any, **__: Any) -> NoReturn:
        """Raise an error that names the alternatives, since nonlinear fits have no emmeans()."""
        raise MixedFormulaError(
            "emmeans() is not for nonlinear fits. Use contest(), or predict() with se_fit=True."
        )

    def _shares(self) -> NoReturn:
        """Raise UndefinedError, since a nonlinear fit's variance has no shares by source."""
        raise UndefinedError("The ICC and R2 are not defined for a nonlinear fit. See VarCorr().")

    def deviance(self) -> float:
        """Return -2 times the log-likelihood."""
        return self._estimates.value

    def residuals(self, type: str = "response", scaled: bool = False) -> pd.Series:
        """Return the residuals, with the data's index.

        Parameters
        ----------
        type, scaled
            The kind of residual, and whether to divide by sigma, as in `LmerMod.residuals`.
        """
        return self._residuals(type, scaled)
