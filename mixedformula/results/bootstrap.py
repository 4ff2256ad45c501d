"""The bootstrap of a statistic, and of a likelihood ratio."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mixedformula._arguments import described, flag, option, probability
from mixedformula._parallel import attempt
from mixedformula._types import Floats
from mixedformula.errors import MixedFormulaError
from mixedformula.fitting.linear import is_linear
from mixedformula.formula.data import doubles
from mixedformula.inference.simulation import Simulator, simulator_of
from mixedformula.report import Table
from mixedformula.report.anova import IntervalTable
from mixedformula.report.layout import frame_lines
from mixedformula.results.fit import MerMod
from mixedformula.results.replicates import failure_notes, run_replicates


def interval_table(ends: Any, names: Any, level: float) -> IntervalTable:
    """Intervals under R's headings."""
    columns = [f"{50 * (1 + side * level):.4g} %" for side in (-1, 1)]
    return IntervalTable(pd.DataFrame(np.reshape(ends, (-1, 2)), index=names, columns=columns))


class Bootstrap(Table):
    """A statistic's bootstrap distribution.

    Attributes
    ----------
    t0 : Series
        The statistic of the fit itself.
    t : DataFrame
        A row for each replicate; a failed one has NaN.
    n_failed : int
        The number of those.
    """

    def __init__(self, t0: pd.Series, results: list[Any], kind: str) -> None:
        self._notes, self._kind, self.t0 = failure_notes(results), kind, t0
        failed = [isinstance(own, Exception) for own in results]
        rows = [
            np.full(len(t0), np.nan) if bad else own
            for own, bad in zip(results, failed, strict=True)
        ]
        self.t, self.n_failed = pd.DataFrame(np.array(rows), columns=t0.index), sum(failed)

    def to_frame(self) -> pd.DataFrame:
        """Return each statistic's original value, bias and standard error."""
        values = [self.t0, self.t.mean() - self.t0, self.t.std()]
        return pd.DataFrame(np.transpose(values), self.t0.index, ["original", "bias", "std. error"])

    def confint(self, level: float = 0.95, type: str = "perc") -> Table:
        """Return an interval for each statistic.

        Parameters
        ----------
        level : float, default 0.95
            The coverage.
        type : {"perc", "basic", "norm"}, default "perc"
            Percentiles; percentiles reflected about the estimate; or the normal approximation.
        """
        tails = (1 + np.array([-1, 1]) * probability("level", level)) / 2
        t0, bias, error = self.to_frame().to_numpy().T[:, :, None]
        type = option("type", type, ("perc", "basic", "norm"))
        if type == "norm":
            return interval_table(t0 - bias + error * ndtri(tails), self.t0.index, level)
        known = [column[~np.isnan(column)] for column in self.t.to_numpy().T]
        ends = np.array(
            [np.quantile(c, tails, method="weibull") if len(c) else tails * np.nan for c in known]
        )
        return interval_table(
            ends if type == "perc" else 2 * t0 - ends[:, ::-1], self.t0.index, level
        )

    def _lines(self) -> list[str]:
        heading = [f"{self._kind.upper()} BOOTSTRAP", "", "Bootstrap Statistics :"]
        return heading + frame_lines(self.to_frame()) + self._notes

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [f"{self._kind.title()} bootstrap", self.to_frame(), *self._notes]


def _statistic(FUN: Callable[[Any], Any], fit: Any) -> Floats:
    value = FUN(fit)
    return doubles(list(value.values()) if isinstance(value, Mapping) else value).ravel()


def _batch(FUN: Any, fit: Any, simulator: Simulator, size: int, seeds: Sequence[Any]) -> list[Any]:
    fits = fit._replicates([attempt(simulator.draw, seed) for seed in seeds])
    return [attempt(_one, FUN, own, size) for own in fits]


def _one(FUN: Callable[[Any], Any], fit: Any, size: int) -> Floats:
    value = _statistic(FUN, fit)
    if len(value) != size:
        raise ValueError(f"FUN gave {len(value)} values, but {size} for the fit itself")
    return value


def bootstrap(
    fit: MerMod[Any], FUN: Any, nsim: Any, seed: Any, n_jobs: Any, kind: str, use_u: Any
) -> Bootstrap:
    """The work of `bootMer`."""
    estimates = fit._estimates
    kind = option("type", kind, ("parametric", "semiparametric"))
    resample = kind == "semiparametric"
    if resample and not is_linear(estimates):
        raise MixedFormulaError(
            "A generalized fit has no residuals to resample. Use type='parametric'."
        )
    if not callable(FUN):
        raise MixedFormulaError("FUN must be a function of a fit, such as lambda fit: fit.fixef().")
    value = FUN(fit)
    try:
        original = _statistic(lambda _: value, fit)
    except (TypeError, ValueError):
        remedy = " Take them from its to_frame()." if isinstance(value, Table) else ""
        raise MixedFormulaError(
            f"FUN must return numbers, not {described(value)}.{remedy}"
        ) from None
    names = list(value.keys()) if isinstance(value, Mapping | pd.Series) else []
    names = names if len(names) == len(original) else [f"t{k + 1}*" for k in range(len(original))]
    kept = list(range(len(estimates.design.terms))) if flag("use_u", use_u) else []
    task = partial(
        _batch, FUN, fit._for_replicates(), simulator_of(estimates, kept, resample), len(original)
    )
    results = run_replicates(fit, task, nsim, seed, n_jobs)
    return Bootstrap(pd.Series(original, index=names), results, kind)
