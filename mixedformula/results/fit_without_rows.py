"""A linear fit that holds sums over its rows, and not the rows."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import pandas as pd

from mixedformula._arguments import flag, option
from mixedformula._types import Floats
from mixedformula.errors import DataError, MixedFormulaError, quietly
from mixedformula.fitting.call import Call
from mixedformula.fitting.from_statistics import estimate_again
from mixedformula.fitting.linear import is_noisy
from mixedformula.fitting.notices import announce, warn_if_stopped
from mixedformula.fitting.sufficient_statistics import EstimatesWithoutRows
from mixedformula.formula import Design
from mixedformula.formula.data import is_dask
from mixedformula.partitioned.dask_frames import estimate_partitioned, reading_of
from mixedformula.partitioned.residuals import (
    Solution,
    lazy_series,
    positions,
    quartiles_and_squares,
)
from mixedformula.partitioned.sums import Task
from mixedformula.results.linear_fit import LmerMod


class LmerModWithoutRows(LmerMod):
    """A linear fit to a Dask frame. What needs the rows in memory is an error that says so."""

    _kind = "lmer-summed"
    _estimate = staticmethod(estimate_again)  # type: ignore[assignment]
    _estimates: EstimatesWithoutRows

    @classmethod
    def _fit(cls, call: Call, design: Design | None = None, like: Any = None) -> Any:
        if like is None and not is_dask(call.data):
            if call.data is None:
                raise MixedFormulaError("This fit no longer has its data. Pass data= to update().")
            return LmerMod._fit(call)
        estimates = (
            estimate_partitioned(call) if like is None else cls._estimate(call, like.design, like)
        )
        fit = cls(call, estimates)
        if call.data is not None:
            quartiles, squares = quartiles_and_squares(*fit._task("pearson", estimates.sigma))
            if is_noisy(estimates):
                wrss, before = squares * estimates.sigma**2, estimates.sigma
                pwrss = wrss + estimates.components()["ussq"]
                estimates = estimates.copy_of(
                    estimates, wrss=wrss, pwrss=pwrss, moments=estimates.moments
                )
                quartiles = quartiles * before / estimates.sigma
            fit = cls(
                call, estimates.copy_of(estimates, moments=estimates.moments, quartiles=quartiles)
            )
        announce(fit._estimates, fit._control)
        return fit

    def _task(self, kind: str, unit: float = 1.0) -> tuple[Any, Task]:
        if self._call.data is None:
            raise MixedFormulaError("This fit no longer has its data. Use predict(data).")
        estimates = self._estimates
        frame, reading = reading_of(self._call, estimates.moments.digest.fingerprint)
        solution = Solution(estimates.beta, estimates.effects, kind, unit)
        return frame, Task.of(reading, estimates.design, solution)

    def _quartiles(self) -> Floats | None:
        return self._estimates.quartiles

    def fitted(self) -> Any:
        """Return the conditional means, as a lazy Dask series."""
        return lazy_series(*self._task("fitted"))

    def _residuals(self, type: str, scaled: bool) -> Any:
        kind = option("type", type, ("response", "pearson", "deviance", "working"))
        return lazy_series(*self._task(kind, self.sigma() if flag("scaled", scaled) else 1.0))

    def _predict_own(self, **options: Any) -> Any:
        if options["offset"] is not None:
            raise DataError("offset= applies to newdata; pass the data as newdata to change it.")
        task = self._task("fitted")[1]
        if options["weights"] is None and options["interval"] == "prediction":
            options["weights"] = self._call.options.weights
        return self._predict_lazily(
            self._call.data, options, partial(_rows_in_use, replace(task, more=None))
        )

    def _on_own_rows(self, formula: str) -> Self:
        call = self._call.changed(self._estimates.design, formula, {"verbose": False})
        if call.data is None:
            raise MixedFormulaError("This fit no longer has its data. Use update(data=...) first.")
        with quietly():
            fit = type(self)(call, estimate_partitioned(call))
        if fit.nobs() != self.nobs():
            raise DataError(
                "A smaller model has more complete rows than this one, so the two cannot be "
                "compared. Drop the incomplete rows with dropna(), and fit again."
            )
        warn_if_stopped(fit._estimates, fit._control)
        return fit


def _rows_in_use(task: Task, part: pd.DataFrame) -> tuple[Any, Any]:
    return positions(task, task.rows(part))
