"""The tables that `icc` and `r2` return: the intraclass correlation, and R squared."""

import pandas as pd

from mixedformula.inference.explained import VarianceShares
from mixedformula.report.layout import escaped, padded, width
from mixedformula.report.markup import Block
from mixedformula.report.table import NamedTable, Table


class _Shares(Table):
    """A row of shares of the variance, with notes on how the residual was counted."""

    def __init__(self, shares: VarianceShares) -> None:
        self._notes = shares.notes

    def _blocks(self) -> list[Block]:
        """Return the table and its notes, for a notebook or an export."""
        return [*super()._blocks(), *self._notes]


class ICC(_Shares):
    """The share of the variance that is between groups.

    Attributes
    ----------
    adjusted, unadjusted : float
        The random effects' share of the total variance. The unadjusted total includes the
        variance of the fixed effects' predictions, and the adjusted total does not.
    """

    def __init__(self, shares: VarianceShares) -> None:
        super().__init__(shares)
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
        return ["# Intraclass Correlation Coefficient", "", *values, *self._notes]


class GroupICC(NamedTable[float]):
    """Each grouping factor's share of the variance of the random effects and the residual.

    It maps the factors' names to their shares, so a function that is given to `bootMer` can
    return it as it is.
    """

    def __init__(self, shares: VarianceShares) -> None:
        total = shares.random + shares.residual
        super().__init__({name: variance / total for name, variance in shares.by_group.items()})
        self._notes = [
            f"NOTE: {name} has a level for every row, so icc() and r2() count it as residual."
            for name in sorted(shares.by_row)
        ]
        self._notes += shares.notes

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each factor, with the column names of R's performance package."""
        return pd.DataFrame({"Group": list(self), "ICC": list(self.values())})

    def _lines(self) -> list[str]:
        """Return the printed lines, in the layout of R's ``performance::icc``."""
        rows = [("Group", "ICC")]
        rows += [(escaped(name), f"{share:.3f}") for name, share in self.items()]
        size = max(width(name) for name, _ in rows)
        header, *body = (f"{padded(name, size, False)} | {share:>5}" for name, share in rows)
        return ["# ICC by Group", "", header, "-" * len(header), *body, *self._notes]

    def _blocks(self) -> list[Block]:
        """Return the table and its notes, for a notebook or an export."""
        return [self.to_frame(), *self._notes]


class R2(_Shares):
    """The share of the variance that the model explains.

    Attributes
    ----------
    marginal, conditional : float
        The share that the fixed effects explain, and the share that the fixed and random effects
        explain together.
    """

    def __init__(self, shares: VarianceShares) -> None:
        super().__init__(shares)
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
        return ["# R2 for Mixed Models", "", *values, *self._notes]


class LeastSquaresR2(R2):
    """The R squared of a fit by `lm`, which is both `marginal` and `conditional`.

    Attributes
    ----------
    adjusted : float
        R squared with each sum of squares divided by its degrees of freedom.
    """

    def __init__(self, shares: VarianceShares, df_model: int, df_residual: int) -> None:
        super().__init__(shares)
        self.adjusted = 1 - (1 - self.marginal) * (df_model + df_residual) / df_residual

    def to_frame(self) -> pd.DataFrame:
        """Return one row, with the column names of R's performance package."""
        return pd.DataFrame({"R2": [self.marginal], "R2_adjusted": [self.adjusted]})

    def _lines(self) -> list[str]:
        """Return the printed lines, in the layout of R's ``performance::r2``."""
        values = [f"       R2: {self.marginal:.3f}", f"  adj. R2: {self.adjusted:.3f}"]
        return ["# R2 for Linear Regression", "", *values]
