"""A fitted generalized linear mixed model."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mixedformula._numbers import number_text
from mixedformula._types import Floats
from mixedformula.inference.generalized import GeneralizedEstimates
from mixedformula.models.control import GlmerControl
from mixedformula.models.describe import description
from mixedformula.models.fit import MerMod
from mixedformula.models.generalized import estimate_generalized
from mixedformula.report import FitDescription


class GlmerMod(MerMod[GeneralizedEstimates]):
    """A fitted generalized linear mixed model; `glmer` and `glmer_nb` return it."""

    _estimate = staticmethod(estimate_generalized)
    _control = GlmerControl

    def _description(self) -> FitDescription:
        estimates = self._estimates
        family, points = estimates.problem.family, estimates.problem.nAGQ
        method = f"Adaptive Gauss-Hermite Quadrature, nAGQ = {points}"
        method = "Laplace Approximation" if points == 1 else method
        name = family.name
        if not np.isnan(estimates.shape):
            name = f"Negative Binomial({number_text(round(estimates.shape, 4))})"
        title = f"Generalized linear mixed model fit by maximum likelihood ({method})"
        return description(self._call, estimates, title, "glmerMod", (name, family.link))

    def _coefficient_table(self, estimates: Floats, errors: Floats) -> dict[str, Floats]:
        # lme4 heads the statistic "t" where there is a dispersion, and still refers it to z.
        statistic, letter = estimates / errors, "z" if self._estimates.sigma is None else "t"
        return {f"{letter} value": statistic, "Pr(>|z|)": 2 * ndtr(-np.abs(statistic))}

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
