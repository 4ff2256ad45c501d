"""Fitted models with no random terms, which are the baselines for mixed models."""

from mixedformula.fitting.baseline_estimates import LeastSquaresEstimates, estimate_least_squares
from mixedformula.fitting.options import LinearOptions
from mixedformula.report import FitDescription
from mixedformula.results.describe import description
from mixedformula.results.fit import MerMod


class LmMod(MerMod):
    """A fitted linear model with no random effects; `lm` returns it."""

    _name_in_files = "lm"
    _options_type = LinearOptions
    _estimate = staticmethod(estimate_least_squares)
    _estimates: LeastSquaresEstimates

    def _description(self) -> FitDescription:
        """Return all that printing a linear model shows."""
        title = "Linear model fit by least squares"
        return description(self._call, self._estimates, title, "lm", None)
