"""One model by every optimizer."""

import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._arguments import option
from mixedformula.errors import FitError, MixedFormulaError
from mixedformula.optimize.external import NLOPT
from mixedformula.optimize.search import OPTIMIZERS
from mixedformula.report import NamedTable
from mixedformula.report.layout import frame_lines


class AllFit(NamedTable[Any]):
    """A comparison of optimizers; it maps each one's name to its fit.

    The table has the criterion, its excess over the best, the largest shift of a fixed effect
    from the best fit's in standard errors, and each run's flags, evaluations and seconds.
    """

    def __init__(
        self, fits: dict[str, Any], seconds: dict[str, float], errors: dict[str, str]
    ) -> None:
        super().__init__(fits)
        self._seconds, self._errors = seconds, errors

    def _comparison(self) -> pd.DataFrame:
        best = max(self.values(), key=lambda fit: fit.logLik())
        standard_errors = np.sqrt(np.diagonal(best.vcov()))
        rows = {}
        for name, fit in self.items():
            record = fit.convergence()
            shifts = np.abs(fit.getME("beta") - best.getME("beta")) / standard_errors
            rows[name] = {
                "criterion": record.criterion,
                "excess": record.criterion + 2 * best.logLik(),
                "shift": shifts.max(initial=0.0),
                "converged": record.converged,
                "singular": record.singular,
                "evals": record.evaluations,
                "seconds": self._seconds[name],
            }
        return pd.DataFrame.from_dict(rows, orient="index")

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each optimizer: the table, its message, theta and the fixed effects."""
        messages = {name: fit.convergence().message for name, fit in self.items()} | self._errors
        values = [pd.concat([fit.getME("theta"), fit.fixef()]) for fit in self.values()]
        estimates = pd.DataFrame(np.array(values), index=list(self), columns=values[0].index)
        return pd.concat(
            [self._comparison(), pd.Series(messages, name="message"), estimates], axis=1
        )

    def _lines(self) -> list[str]:
        shown = self._comparison().round({"excess": 6, "shift": 4, "seconds": 3})
        return frame_lines(shown) + [f"{name} failed: {why}" for name, why in self._errors.items()]


def fit_with_each(fit: Callable[[str], Any], optimizers: Sequence[str] | None) -> AllFit:
    """Call `fit` with each optimizer's name; a failure is reported, and stops nothing."""
    if optimizers is None:
        optimizers = [name for name in OPTIMIZERS if name not in NLOPT or find_spec("nlopt")]
        optimizers.remove("CG")  # it is there for MixedLM, and adds nothing to BFGS
    names = [optimizers] if isinstance(optimizers, str) else list(optimizers)
    if not names:
        raise MixedFormulaError("optimizers is empty; name at least one, or leave it out.")
    fits, seconds, errors = {}, {}, {}
    for name in [option("optimizer", name, OPTIMIZERS) for name in names]:
        started = time.perf_counter()
        try:
            fits[name] = fit(name)
        except FitError as error:
            errors[name] = str(error)
        seconds[name] = time.perf_counter() - started
    if not fits:
        raise FitError(f"Every optimizer failed. {errors[names[0]]}")
    return AllFit(fits, seconds, errors)
