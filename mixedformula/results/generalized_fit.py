"""A fitted generalized linear mixed model."""

import numpy as np
import pandas as pd

from mixedformula.engine.quadrature import uses_trapezoid_rule
from mixedformula.errors import MixedFormulaError
from mixedformula.fitting.generalized import estimate_generalized
from mixedformula.fitting.generalized_estimates import GeneralizedEstimates
from mixedformula.fitting.options import GeneralizedOptions
from mixedformula.inference.diagnostics import pearson_statistic
from mixedformula.inference.test_statistics import chi_square_p
from mixedformula.report import FitDescription
from mixedformula.report.dispersion import Overdispersion
from mixedformula.results.describe import description
from mixedformula.results.inferential import Inferential


class GlmerMod(Inferential[GeneralizedEstimates]):
    """A fitted generalized linear mixed model; `glmer` and `glmer_nb` return it."""

    _kind = "glmer"
    _estimate = staticmethod(estimate_generalized)
    _options_type = GeneralizedOptions

    def _description(self) -> FitDescription:
        estimates = self._estimates
        family, points = estimates.state.family, estimates.state.nAGQ
        method = f"Adaptive Gauss-Hermite Quadrature, nAGQ = {points}"
        state = estimates.state
        if uses_trapezoid_rule(state.system.likelihood, points) and not state.plain_quadrature:
            method = f"Adaptive Trapezoid Quadrature, nAGQ = {points}"
        method = "Laplace Approximation" if points == 1 else method
        name = family._printed_name(estimates.phi)
        title = f"Generalized linear mixed model fit by maximum likelihood ({method})"
        return description(self._call, estimates, title, "glmerMod", (name, family.link))

    def check_overdispersion(self) -> Overdispersion:
        """Test whether binomial or count data vary more than the family allows."""
        statistic, df = pearson_statistic(self._estimates), self.df_residual()
        if df < 1:
            raise MixedFormulaError("The model leaves no degrees of freedom. Simplify it.")
        return Overdispersion(statistic, df, chi_square_p(statistic, df))

    def deviance(self) -> float:
        """Return the sum of the squared deviance residuals, as lme4 does; it is not -2 logLik."""
        return float(np.sum(self._estimates.residuals("deviance") ** 2))

    def residuals(self, type: str = "deviance", scaled: bool = False) -> pd.Series:
        """Return the residuals, with the data's index.

        Parameters
        ----------
        type : {"deviance", "pearson", "response", "working"}, default "deviance"
            As in R.
        scaled : bool, default False
            Whether to divide by sigma.
        """
        return self._residuals(type, scaled)
