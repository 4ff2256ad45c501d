"""The account of a fit's optimization."""

import pandas as pd

from mixedformula.optimize.search import OptimizerSummary
from mixedformula.report.table import Table


class Convergence(Table):
    """The optimizer's record, and the optimality check.

    Attributes
    ----------
    converged : bool
        Whether `remaining` is at most 1e-4.
    singular : bool
        As `isSingular`.
    optimizer, message : str
        The optimizer, and why it stopped.
    criterion : float
        -2 times the log-likelihood, or the restricted one.
    iterations : int
        Those of the start that won.
    evaluations, starts : int
        Over all starts.
    remaining : float
        How much lower the check expects or finds the criterion nearby.
    gradient : float
        The criterion's largest derivative in a relative change of a parameter.
    curvature : float
        The least eigenvalue of its curvature on that scale; a negative one is a way down.
    """

    def __init__(self, record: OptimizerSummary, criterion: float, singular: bool) -> None:
        self.converged, self.singular = bool(record.converged), singular
        self.optimizer, self.message, self.criterion = record.optimizer, record.message, criterion
        self.iterations, self.evaluations = record.iterations, record.evaluations
        self.starts, self.remaining = record.starts, record.check.remaining
        self.gradient, self.curvature = record.check.gradient, record.check.curvature

    def to_frame(self) -> pd.DataFrame:
        """Return the attributes as one row."""
        return pd.DataFrame([vars(self)])

    def _shown(self) -> dict[str, str]:
        shown = {k: f"{v:.3g}" if isinstance(v, float) else str(v) for k, v in vars(self).items()}
        shown["criterion"] = f"{self.criterion:.6f}"
        return shown

    def _lines(self) -> list[str]:
        return [f"{name:>11}: {value}" for name, value in self._shown().items()]

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [pd.Series(self._shown()).to_frame("value")]
