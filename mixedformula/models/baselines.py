"""Linear and generalized linear models with no random effects, as baselines for mixed models."""

from collections.abc import Mapping
from typing import Any

from mixedformula._arguments import explains_wrong_arguments
from mixedformula.fitting.call import Call
from mixedformula.fitting.options import Functions, LinearOptions, NaAction
from mixedformula.formula.syntax.model_formula import refuse_bars
from mixedformula.results.baseline_fit import LmMod


@explains_wrong_arguments
def lm(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    na_action: NaAction = "omit",
    functions: Functions | None = None,
) -> LmMod:
    """Fit a linear model with no random effects, by least squares.

    As in R, the standard errors and sigma use n - p degrees of freedom, the t and F tests are
    exact, and the log-likelihood is the maximum of the full likelihood.

    Parameters
    ----------
    formula : str
        As in `lmer` but with no random term, such as ``"Reaction ~ Days"``.
    data : DataFrame, polars or pyarrow table, or dict of columns
        It is never changed.
    weights, offset, subset, contrasts, na_action, functions
        As in `lmer`.

    Returns
    -------
    LmMod
        The fit, which is immutable.

    Raises
    ------
    FormulaError, DataError
        With the cause and its remedy.

    Examples
    --------
    >>> import mixedformula as mf
    >>> round(mf.lm("Reaction ~ Days", mf.datasets.load("sleepstudy")).logLik(), 3)
    -950.147
    """
    options = LinearOptions.from_user(
        weights=weights,
        offset=offset,
        subset=subset,
        contrasts=contrasts,
        na_action=na_action,
        functions=functions,
    )
    refuse_bars(formula, "lm()", "lmer()")
    return LmMod._fit(Call.of(formula, data, options))
