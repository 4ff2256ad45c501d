"""nlme's correlation structures and variance functions, for `correlation=` and `variance=`.

Each takes a form such as ``"~ time | subject"``. Residuals are correlated only within the groups
after the bar. Without a bar those are the innermost groups of the random terms, as in nlme, or in
`gls` all the rows.
"""

from typing import Any

from mixedformula._arguments import count, explains_wrong_arguments, flag
from mixedformula.errors import FormulaError, MixedFormulaError
from mixedformula.fitting.residual.specification import (
    HIGHEST_ORDER,
    CorrelationStructure,
    Values,
    VarianceStructure,
    value_arguments,
)
from mixedformula.formula.syntax.forms import parse_form


def _in_time(name: str, form: str, value: Any, fixed: Any, **orders: Any) -> CorrelationStructure:
    """Return a correlation structure whose form has at most one covariate."""
    parsed = parse_form(name, form)
    if len(parsed.covariates) > 1:
        raise FormulaError(
            f"{name}() takes one time before the bar, unlike {form!r}. For several coordinates, "
            "use corExp(), corGaus() or corSpher()."
        )
    return CorrelationStructure(name, parsed, **value_arguments(name, value, fixed), **orders)


def _in_space(name: str, form: str, nugget: Any, value: Any, fixed: Any) -> CorrelationStructure:
    """Return a correlation structure whose form may have any number of coordinates."""
    values = value_arguments(name, value, fixed)
    return CorrelationStructure(
        name, parse_form(name, form), **values, nugget=flag("nugget", nugget)
    )


def _of_covariate(name: str, form: str, value: Any, fixed: Any) -> VarianceStructure:
    """Return a variance function whose form has one covariate."""
    parsed = parse_form(name, form)
    if len(parsed.covariates) != 1:
        raise FormulaError(
            f"{name}() takes one covariate, as in '~ dose' or '~ dose | sex', unlike {form!r}. "
            "For several, give variance= a list of functions; for strata alone, use varIdent()."
        )
    return VarianceStructure(name, parsed, **value_arguments(name, value, fixed))


@explains_wrong_arguments
def corAR1(
    form: str = "~ 1", *, value: Values | None = None, fixed: bool = False
) -> CorrelationStructure:
    """Give the residuals a first-order autoregression: a correlation of Phi ** lag.

    Parameters
    ----------
    form : str
        As in ``"~ day | subject"``, with whole-number times, which may have gaps.
        With ``"~ 1 | subject"``, the order of the rows is the time.
    value : float, optional
        Phi, between -1 and 1.
    fixed : bool, default False
        Whether to hold the parameters at `value`, rather than to start the search there.

    Returns
    -------
    CorrelationStructure
        For ``correlation=`` in `lmer` and `gls`.

    Examples
    --------
    >>> import mixedformula as mf
    >>> mf.corAR1("~ Days | Subject")
    corAR1('~Days | Subject')
    """
    return _in_time("corAR1", form, value, fixed)


@explains_wrong_arguments
def corCAR1(
    form: str = "~ 1", *, value: Values | None = None, fixed: bool = False
) -> CorrelationStructure:
    """Give the residuals an autoregression in continuous time: a correlation of Phi ** distance.

    Parameters
    ----------
    form : str
        As in ``"~ hours | subject"``, with any times that differ within a group.
    value : float, optional
        Phi, the correlation at a distance of 1, between 0 and 1.
    fixed : bool, default False
        Whether to hold the parameters at `value`, rather than to start the search there.

    Returns
    -------
    CorrelationStructure
        For ``correlation=`` in `lmer` and `gls`.

    Examples
    --------
    >>> import mixedformula as mf
    >>> mf.corCAR1("~ age | Tree")
    corCAR1('~age | Tree')
    """
    return _in_time("corCAR1", form, value, fixed)


@explains_wrong_arguments
def corARMA(
    form: str = "~ 1", *, p: int = 0, q: int = 0, value: Values | None = None, fixed: bool = False
) -> CorrelationStructure:
    """Give the residuals the correlations of a stationary ARMA(p, q) series.

    Parameters
    ----------
    form : str
        As for `corAR1`.
    p, q : int, default 0
        The orders of the autoregression and of the moving average, which are not both 0.
    value : list of float, optional
        The p autoregressive coefficients, and then the q of the moving average.
    fixed : bool, default False
        Whether to hold the parameters at `value`, rather than to start the search there.

    Returns
    -------
    CorrelationStructure
        For ``correlation=`` in `lmer` and `gls`.

    Examples
    --------
    >>> import mixedformula as mf
    >>> mf.corARMA("~ Days | Subject", p=1, q=1)
    corARMA('~Days | Subject', p=1, q=1)
    """
    p, q = count("p", p, 0, HIGHEST_ORDER), count("q", q, 0, HIGHEST_ORDER)
    if p == q == 0:
        raise MixedFormulaError("corARMA() needs an order above 0, as in p=1, q=1.")
    return _in_time("corARMA", form, value, fixed, p=p, q=q)


@explains_wrong_arguments
def corCompSymm(
    form: str = "~ 1", *, value: Values | None = None, fixed: bool = False
) -> CorrelationStructure:
    """Give every two residuals of a group one correlation, Rho, which may be negative.

    Parameters
    ----------
    form : str
        As in ``"~ 1 | subject"``. A time before the bar makes no difference to the correlation.
    value : float, optional
        Rho.
    fixed : bool, default False
        Whether to hold the parameters at `value`, rather than to start the search there.

    Returns
    -------
    CorrelationStructure
        For ``correlation=`` in `lmer` and `gls`.

    Examples
    --------
    >>> import mixedformula as mf
    >>> mf.corCompSymm("~ 1 | Subject")
    corCompSymm('~1 | Subject')
    """
    return _in_time("corCompSymm", form, value, fixed)


@explains_wrong_arguments
def corSymm(
    form: str = "~ 1", *, value: Values | None = None, fixed: bool = False
) -> CorrelationStructure:
    """Give the residuals a separate correlation for each two visits.

    Parameters
    ----------
    form : str
        As in ``"~ visit | subject"``, where the visits are labels or numbers. With
        ``"~ 1 | subject"``, a row's position in its group is its visit, so none may be missed.
    value : list of float, optional
        The correlations of the first visit with the later ones, then of the second, and so on.
    fixed : bool, default False
        Whether to hold the parameters at `value`, rather than to start the search there.

    Returns
    -------
    CorrelationStructure
        For ``correlation=`` in `lmer` and `gls`.

    Examples
    --------
    >>> import mixedformula as mf
    >>> mf.corSymm("~ visit | id")
    corSymm('~visit | id')
    """
    return _in_time("corSymm", form, value, fixed)


@explains_wrong_arguments
def corExp(
    form: str = "~ 1", *, nugget: bool = False, value: Values | None = None, fixed: bool = False
) -> CorrelationStructure:
    """Give residuals at a distance d the correlation exp(-d / range).

    Parameters
    ----------
    form : str
        The coordinates, as in ``"~ east + north"`` or ``"~ time | subject"``. The distance d is
        Euclidean, and no two rows of a group may be in one place.
    nugget : bool, default False
        Whether a share of the variance, the nugget, is independent even between the nearest rows.
    value : float or list of float, optional
        The range, and then the nugget if there is one.
    fixed : bool, default False
        Whether to hold the parameters at `value`, rather than to start the search there.

    Returns
    -------
    CorrelationStructure
        For ``correlation=`` in `lmer` and `gls`.

    Examples
    --------
    >>> import mixedformula as mf
    >>> mf.corExp("~ east + north", nugget=True)
    corExp('~east + north', nugget=True)
    """
    return _in_space("corExp", form, nugget, value, fixed)


@explains_wrong_arguments
def corGaus(
    form: str = "~ 1", *, nugget: bool = False, value: Values | None = None, fixed: bool = False
) -> CorrelationStructure:
    """Give residuals at a distance d the correlation exp(-(d / range) ** 2).

    Parameters
    ----------
    form : str
        The coordinates, as in ``"~ east + north"`` or ``"~ time | subject"``. The distance d is
        Euclidean, and no two rows of a group may be in one place.
    nugget : bool, default False
        Whether a share of the variance, the nugget, is independent even between the nearest rows.
    value : float or list of float, optional
        The range, and then the nugget if there is one.
    fixed : bool, default False
        Whether to hold the parameters at `value`, rather than to start the search there.

    Returns
    -------
    CorrelationStructure
        For ``correlation=`` in `lmer` and `gls`.

    Examples
    --------
    >>> import mixedformula as mf
    >>> mf.corGaus("~ east + north", nugget=True)
    corGaus('~east + north', nugget=True)
    """
    return _in_space("corGaus", form, nugget, value, fixed)


@explains_wrong_arguments
def corSpher(
    form: str = "~ 1", *, nugget: bool = False, value: Values | None = None, fixed: bool = False
) -> CorrelationStructure:
    """Give residuals the spherical correlation, which falls to 0 at a distance of the range.

    Parameters
    ----------
    form : str
        The coordinates, as in ``"~ east + north"`` or ``"~ time | subject"``. The distance d is
        Euclidean, and no two rows of a group may be in one place.
    nugget : bool, default False
        Whether a share of the variance, the nugget, is independent even between the nearest rows.
    value : float or list of float, optional
        The range, and then the nugget if there is one.
    fixed : bool, default False
        Whether to hold the parameters at `value`, rather than to start the search there.

    Returns
    -------
    CorrelationStructure
        For ``correlation=`` in `lmer` and `gls`.

    Examples
    --------
    >>> import mixedformula as mf
    >>> mf.corSpher("~ east + north", nugget=True)
    corSpher('~east + north', nugget=True)
    """
    return _in_space("corSpher", form, nugget, value, fixed)


@explains_wrong_arguments
def varIdent(form: str, *, value: Values | None = None, fixed: bool = False) -> VarianceStructure:
    """Give each stratum a separate residual SD, as a ratio to that of the first, which is sigma.

    Parameters
    ----------
    form : str
        As in ``"~ 1 | sex"``, or ``"~ 1 | sex * visit"`` for each combination.
    value : dict or list of float, optional
        The ratio for each stratum but the first.
    fixed : bool, default False
        Whether to hold the parameters at `value`, rather than to start the search there.

    Returns
    -------
    VarianceStructure
        For ``variance=`` in `lmer` and `gls`.

    Examples
    --------
    >>> import mixedformula as mf
    >>> mf.varIdent("~ 1 | Sex")
    varIdent('~1 | Sex')
    """
    parsed = parse_form("varIdent", form)
    if parsed.covariates or not parsed.groups:
        raise FormulaError(
            f"varIdent() takes its strata after the bar, as in '~ 1 | sex', unlike {form!r}."
        )
    return VarianceStructure("varIdent", parsed, **value_arguments("varIdent", value, fixed))


@explains_wrong_arguments
def varPower(
    form: str = "~ fitted(.)", *, value: Values | None = None, fixed: bool = False
) -> VarianceStructure:
    """Make the residual SD sigma * abs(v) ** power, for a covariate v that is never 0.

    Parameters
    ----------
    form : str
        The covariate v, as in ``"~ dose"``; ``"~ dose | sex"`` gives each stratum its parameters.
        By default v is the fitted values, and the fit is repeated until they settle.
    value : float, or dict or list of float, optional
        The power, or that of each stratum.
    fixed : bool, default False
        Whether to hold the parameters at `value`, rather than to start the search there.

    Returns
    -------
    VarianceStructure
        For ``variance=`` in `lmer` and `gls`.

    Examples
    --------
    >>> import mixedformula as mf
    >>> mf.varPower("~ age")
    varPower('~age')
    """
    return _of_covariate("varPower", form, value, fixed)


@explains_wrong_arguments
def varExp(
    form: str = "~ fitted(.)", *, value: Values | None = None, fixed: bool = False
) -> VarianceStructure:
    """Make the residual SD sigma * exp(expon * v), for a covariate v.

    Parameters
    ----------
    form : str
        The covariate v, as in ``"~ dose"``; ``"~ dose | sex"`` gives each stratum its parameters.
        By default v is the fitted values, and the fit is repeated until they settle.
    value : float, or dict or list of float, optional
        The coefficient expon, or that of each stratum.
    fixed : bool, default False
        Whether to hold the parameters at `value`, rather than to start the search there.

    Returns
    -------
    VarianceStructure
        For ``variance=`` in `lmer` and `gls`.

    Examples
    --------
    >>> import mixedformula as mf
    >>> mf.varExp("~ age")
    varExp('~age')
    """
    return _of_covariate("varExp", form, value, fixed)


@explains_wrong_arguments
def varConstPower(
    form: str = "~ fitted(.)", *, value: Values | None = None, fixed: bool = False
) -> VarianceStructure:
    """Make the residual SD sigma * (const + abs(v) ** power), for a covariate v.

    Parameters
    ----------
    form : str
        The covariate v, as in ``"~ dose"``; ``"~ dose | sex"`` gives each stratum its parameters.
        By default v is the fitted values, and the fit is repeated until they settle.
    value : dict or list of float, optional
        The constant and then the power; with strata, all the constants come first.
    fixed : bool, default False
        Whether to hold the parameters at `value`, rather than to start the search there.

    Returns
    -------
    VarianceStructure
        For ``variance=`` in `lmer` and `gls`.

    Examples
    --------
    >>> import mixedformula as mf
    >>> mf.varConstPower("~ age")
    varConstPower('~age')
    """
    return _of_covariate("varConstPower", form, value, fixed)
