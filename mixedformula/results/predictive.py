"""Prediction from any kind of fit."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from mixedformula._arguments import flag, option, probability
from mixedformula.errors import MixedFormulaError
from mixedformula.formula.data import is_dask
from mixedformula.formula.newdata import select_columns
from mixedformula.inference.prediction import Prediction
from mixedformula.results.fit import Kind, MerMod


class Predictive(MerMod[Kind]):
    """A fit with its predictions."""

    _prediction: type[Prediction] = Prediction

    def predict(
        self,
        newdata: Any = None,
        *,
        re_form: Any = None,
        allow_new_levels: bool = False,
        type: str = "link",
        offset: Any = None,
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        weights: Any = None,
    ) -> Any:
        """Predict the fitted rows, or new ones.

        Parameters
        ----------
        newdata : DataFrame or other table, optional
            It needs only the columns that the prediction uses. A missing value gives NaN.
            For a Dask frame the result is lazy.
        re_form : str, optional
            The random effects to include: all by default, none for ``"~0"``, or some, as in
            ``"~ (1 | Subject)"``. Except for a prediction interval, that can be part of a term.
        allow_new_levels : bool, default False
            Whether a group that was not fitted gets random effects of zero, or is an error.
        type : {"link", "response"}, default "link"
            The scale; for a linear model they are the same.
        offset : str or array, optional
            The offset of the new rows, if the fit was given one as an array.
        se_fit : bool, default False
            Whether to give standard errors. They count the uncertainty of the fixed and random
            effects, and for a new group the variance between groups, but not that of theta.
        interval : {"confidence", "prediction"}, optional
            For the row's mean, or for a new observation, which needs ``type="response"`` in a
            generalized fit. With `se_fit` alone, the first.
        level : float, default 0.95
            The interval's coverage.
        weights : str or array, optional
            For a prediction interval, each row's weight or its binomial trials.

        Returns
        -------
        Series or DataFrame
            With the index of the data; with `se_fit` or `interval`, ``fit se_fit lwr upr``.
        """
        if interval is not None:
            interval = option("interval", interval, ("confidence", "prediction"))
        if weights is not None and interval != "prediction":
            raise MixedFormulaError("weights= applies to interval='prediction' alone.")
        options = {
            "re_form": re_form,
            "allow_new_levels": flag("allow_new_levels", allow_new_levels),
            "type": option("type", type, ("link", "response")),
            "offset": offset,
            "se_fit": flag("se_fit", se_fit),
            "interval": interval,
            "level": probability("level", level),
            "weights": weights,
        }
        if is_dask(newdata):
            return self._predict_lazily(newdata, options, None)
        return (
            self._predict_own(**options) if newdata is None else self._predict(newdata, **options)
        )

    def _predict_own(self, **options: Any) -> Any:
        return self._predict(None, **options)

    def _predict(self, newdata: Any, **own: Any) -> pd.Series | pd.DataFrame:
        estimates, as_mean = self._estimates, own["type"] == "response"
        found = self._prediction(
            estimates, newdata, own["re_form"], own["allow_new_levels"], own["offset"]
        )
        if own["se_fit"] or own["interval"]:
            return found.frame(as_mean, own["interval"], own["level"], own["weights"])
        return found.series(estimates.to_mean(found.link) if as_mean else found.link)

    def _predict_lazily(
        self, frame: Any, options: dict[str, Any], choose: Callable[[Any], Any] | None
    ) -> Any:
        from mixedformula.partitioned.lazy import predict_lazily

        select_columns(self._estimates.design, options["re_form"])  # so that a mistake shows now
        return predict_lazily(self, frame, options, choose)
