"""Converting residual structures, and their estimates, to what a saved file holds, and back.

Every key is written out here, so that renaming an attribute cannot change the format.
"""

from typing import Any

from mixedformula._arguments import choice, count, flag
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.optimum import SavedResidual
from mixedformula.fitting.residual.estimates import StructuredEstimates
from mixedformula.fitting.residual.saved import parameters_to_save
from mixedformula.fitting.residual.specification import (
    HIGHEST_ORDER,
    CorrelationStructure,
    Specification,
    VarianceStructure,
    value_arguments,
)
from mixedformula.formula.syntax.forms import parse_form

_CORRELATIONS = (
    "corAR1",
    "corCAR1",
    "corARMA",
    "corCompSymm",
    "corSymm",
    "corExp",
    "corGaus",
    "corSpher",
)
_VARIANCES = ("varIdent", "varPower", "varExp", "varConstPower")


def correlation_to_save(correlation: CorrelationStructure | None) -> dict[str, Any] | None:
    """Return the argument `correlation=`, as a file holds it."""
    if correlation is None:
        return None
    options = {"p": correlation.p, "q": correlation.q, "nugget": correlation.nugget}
    return _specification_to_save(correlation) | options


def restored_correlation(saved: dict[str, Any] | None) -> CorrelationStructure | None:
    """Return the argument `correlation=` that `correlation_to_save` wrote."""
    if saved is None:
        return None
    return CorrelationStructure(
        **_restored_fields(saved, _CORRELATIONS),
        p=count("p", saved["p"], 0, HIGHEST_ORDER),
        q=count("q", saved["q"], 0, HIGHEST_ORDER),
        nugget=flag("nugget", saved["nugget"]),
    )


def variances_to_save(variances: tuple[VarianceStructure, ...]) -> list[dict[str, Any]]:
    """Return the argument `variance=`, as a file holds it."""
    return [_specification_to_save(variance) for variance in variances]


def restored_variances(saved: list[dict[str, Any]]) -> list[VarianceStructure]:
    """Return the argument `variance=` that `variances_to_save` wrote."""
    return [VarianceStructure(**_restored_fields(variance, _VARIANCES)) for variance in saved]


def _specification_to_save(specification: Specification) -> dict[str, Any]:
    """Return the keys that a correlation structure and a variance function both have."""
    value: Any = None if specification.value is None else list(specification.value)
    if specification.value_names is not None:
        value = dict(zip(specification.value_names, value, strict=True))
    return {
        "name": specification.name,
        "form": specification.form.text,
        "value": value,
        "fixed": specification.fixed,
    }


def _restored_fields(saved: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """Return the fields of a `Specification` from its keys; its name must be among `names`."""
    name = choice("The name of a residual structure", saved["name"], names)
    values = value_arguments(name, saved["value"], saved["fixed"])
    return {"name": name, "form": parse_form(name, saved["form"]), **values}


def residual_to_save(estimates: Estimates) -> dict[str, Any] | None:
    """Return the estimates of a fit's residual structure, or None if its kind has none."""
    if not isinstance(estimates, StructuredEstimates):
        return None
    correlation, *variances = parameters_to_save(estimates.residual)
    return {
        "correlation": correlation,
        "variance": variances,
        "fitted": estimates.model.held_fitted_values,
    }


def restored_residual(saved: dict[str, Any] | None) -> SavedResidual | None:
    """Return the estimates that `residual_to_save` wrote."""
    if saved is None:
        return None
    return SavedResidual([saved["correlation"], *saved["variance"]], saved["fitted"])
