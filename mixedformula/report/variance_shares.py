"""The tables that `icc` and `r2` return: the intraclass correlation, and R squared."""

import pandas as pd

from mixedformula.inference.explained import VarianceShares
from mixedformula.report.table import Table


class ICC(Table):
    """The share of the variance that is between groups.

    Attributes
    ----------
    adjusted, unadjusted : float
        The random effects' share of the total variance. The unadjusted total includes the
        variance of the fixed effects' predictions, and the adjusted total does not.
    """

    def __init__(self, shares: VarianceShares) -> None:
        self.adjusted = shares.random / (shares.random + shares.residual)
        self.unadjusted = shares.random / (shares.fixed + shares.random + shares.residual)

    def to_frame(self) -> pd.DataFrame:
        """Return one row, with the column names of R's performance package."""
        return pd.DataFrame({"ICC_adjusted": [self.adjusted], "ICC_unadjusted": [self.unadjusted]})

    def _lines(self) -> list[str]:
        """Return the printed lines, in the layout of R's ``performance::icc``."""
        values = [
            f"    Adjusted ICC: {self.adjusted:.3f}",
            f"  Unadjusted ICC: {self.unadjusted:.3f}",
        ]
        return ["# Intraclass Correlation Coefficient", "", *values]


class R2(Table):
    """The share of the variance that the model explains.

    Attributes
    ----------
    marginal, conditional : float
        The share that the fixed effects explain, and the share that the fixed and random effects
        explain together.
    """

    def __init__(self, shares: VarianceShares) -> None:
        total = shares.fixed + shares.random + shares.residual
        self.marginal = shares.fixed / total
        self.conditional = 1 - shares.residual / total

    def to_frame(self) -> pd.DataFrame:
        """Return one row, with the column names of R's performance package."""
        return pd.DataFrame({"R2_conditional": [self.conditional], "R2_marginal": [self.marginal]})

    def _lines(self) -> list[str]:
        """Return the printed lines, in the layout of R's ``performance::r2``."""
        values = [
            f"  Conditional R2: {self.conditional:.3f}",
            f"     Marginal R2: {self.marginal:.3f}",
        ]
        return ["# R2 for Mixed Models", "", *values]
