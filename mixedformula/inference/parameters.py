"""A fit's parameters as they are reported: SDs, correlations, sigma and the fixed effects."""

from dataclasses import dataclass

import numpy as np

from mixedformula._types import Floats
from mixedformula.fitting.estimates import Estimates


@dataclass(frozen=True)
class Parameter:
    """One of them, under lme4's long name.

    Attributes
    ----------
    kind : {"sd", "cor", "sigma", "beta"}
    position : int
        The term, or the fixed effect.
    which : tuple of int
        The term's column, its two columns, or none for a structure's one correlation.
    """

    name: str
    kind: str
    position: int = 0
    which: tuple[int, ...] = ()


def parameters(estimates: Estimates) -> list[Parameter]:
    """Return each term's SDs and correlations, then sigma if there is one, then beta."""
    structures = estimates.terms.structure.structures
    listed = [
        Parameter(f"{reported.name}|{term.group.name}", reported.kind, k, reported.which)
        for k, (term, structure) in enumerate(zip(estimates.design.terms, structures, strict=True))
        for reported in structure.reported_parameters(term.columns)
    ]
    if estimates.sigma is not None:
        listed.append(Parameter("sigma", "sigma"))
    return listed + [Parameter(name, "beta", j) for j, name in enumerate(estimates.design.names)]


def values_of(estimates: Estimates) -> Floats:
    """Return the estimate of each of `parameters`; a correlation beside an SD of zero is NaN."""
    terms = estimates.terms.structure.split(estimates.theta)
    values: list[float | None] = []
    for parameter in parameters(estimates):
        if parameter.kind == "beta":
            values.append(estimates.beta[parameter.position])
        elif parameter.kind == "sigma":
            values.append(estimates.sigma)
        else:
            structure, theta = terms[parameter.position]
            value = structure.reported_value(theta, parameter.which)
            values.append(estimates.unit * value if parameter.kind == "sd" else value)
    return np.array(values, dtype=float)
