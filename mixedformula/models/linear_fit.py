"""A fitted linear mixed model."""

from dataclasses import replace
from typing import Self

import pandas as pd

from mixedformula._types import Floats
from mixedformula.inference.record import LinearEstimates
from mixedformula.models.arguments import flag
from mixedformula.models.control import LmerControl
from mixedformula.models.describe import description
from mixedformula.models.fit import MerMod
from mixedformula.models.linear import estimate_linear
from mixedformula.report import FitDescription


class LmerMod(MerMod[LinearEstimates]):
    """A fitted linear mixed model; `lmer` returns it."""

    _estimate = staticmethod(estimate_linear)
    _control = LmerControl

    def _description(self) -> FitDescription:
        title = f"Linear mixed model fit by {'REML' if self.isREML() else 'maximum likelihood '}"
        return description(self._call, self._estimates, title, "lmerMod", None)

    def _coefficient_table(self, estimates: Floats, errors: Floats) -> dict[str, Floats]:
        return {"t value": estimates / errors}

    def deviance(self, REML: bool | None = None) -> float:
        """Return -2 times the log-likelihood.

        Parameters
        ----------
        REML : bool, optional
            The restricted or the full likelihood, at this fit's covariance parameters.
            By default, the one that was maximized.
        """
        return self._estimates.value_by(self.isREML() if REML is None else flag("REML", REML))

    def REMLcrit(self) -> float:
        """Return the REML criterion at this fit's covariance parameters."""
        return self._estimates.value_by(True)

    def residuals(self, type: str = "response", scaled: bool = False) -> pd.Series:
        """Return the residuals, with the data's index.

        Parameters
        ----------
        type : {"response", "pearson", "deviance", "working"}, default "response"
            Pearson and deviance residuals are multiplied by the root of the weights.
        scaled : bool, default False
            Whether to divide by sigma.
        """
        return self._residuals(type, scaled)

    def refitML(self) -> Self:
        """Return the fit of the same model by maximum likelihood."""
        if not self.isREML():
            return self
        call = replace(self._call, keywords=self._call.keywords | {"REML": False})
        return self._fit(call, self._estimates.design, self._estimates)
