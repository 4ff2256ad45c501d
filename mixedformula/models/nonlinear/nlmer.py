"""Nonlinear mixed models."""

from collections.abc import Mapping
from typing import Any

from mixedformula._arguments import explains_wrong_arguments
from mixedformula.fitting.call import Call
from mixedformula.fitting.control import LmerControl
from mixedformula.fitting.options import Functions, NaAction
from mixedformula.models.nonlinear.nlmer_fit import NlmerMod
from mixedformula.models.nonlinear.options import NonlinearMethod, NonlinearOptions


@explains_wrong_arguments
def nlmer(
    formula: str,
    data: Any,
    *,
    start: Any = None,
    method: NonlinearMethod = "laplace",
    weights: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    na_action: NaAction = "omit",
    functions: Functions | None = None,
    control: LmerControl | None = None,
    verbose: bool = False,
) -> NlmerMod:
    """Fit a nonlinear mixed model by maximum likelihood.

    Parameters
    ----------
    formula : str
        The response, an expression of parameters and columns, and the parameters' own terms, as in
        ``"y ~ Vm * conc / (K + conc) ~ Vm:state + (Vm | run)"``.
    data : DataFrame, polars or pyarrow table, or dict of columns
        It is never changed.
    start : dict, optional
        Each parameter's first value; or ``{"nlpars": {...}, "theta": ...}``. A self-starting curve
        such as ``SSlogis`` needs none.
    method : {"laplace", "lindstrom-bates"}, default "laplace"
        The Laplace approximation, as in lme4, or linearization, as in nlme.
    weights, subset, contrasts, na_action, control, verbose
        As in `lmer`.
    functions : dict, optional
        More functions for the formula. One that is given parameters gets an array for each
        argument, must treat each row alone, and is differentiated by differences.

    Returns
    -------
    NlmerMod
        The fit, which is immutable.

    Raises
    ------
    FormulaError, DataError, FitError
        With the cause and its remedy.

    Examples
    --------
    >>> import mixedformula as mf
    >>> formula = "circumference ~ SSlogis(age, Asym, xmid, scal) ~ Asym | Tree"
    >>> round(mf.nlmer(formula, mf.datasets.load("Orange")).deviance(), 3)
    263.144
    """
    options = NonlinearOptions.from_user(
        start=start,
        method=method,
        weights=weights,
        subset=subset,
        contrasts=contrasts,
        na_action=na_action,
        functions=functions,
        control=control,
        verbose=verbose,
    )
    return NlmerMod._fit(Call.of(formula, data, options))
