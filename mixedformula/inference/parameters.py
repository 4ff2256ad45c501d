"""A fit's parameters as they are reported: SDs, correlations, sigma and the fixed effects."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance.scaled import Scaled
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
    """Each term's SDs and then its correlations; sigma; the fixed effects."""
    found = []
    structures = estimates.terms.structure.structures
    for k, (term, structure) in enumerate(zip(estimates.design.terms, structures, strict=True)):
        columns, group = term.columns, term.group.name
        shared = isinstance(structure, Scaled) and structure.hom
        for j, column in enumerate(["*"] if shared else columns):
            found.append(Parameter(f"sd_{column}|{group}", "sd", k, (j,)))
        if not structure.is_sign_free:
            found.append(Parameter(f"rho|{group}", "cor", k))
        elif not isinstance(structure, Scaled):
            for i, j in combinations(range(len(columns)), 2):
                found.append(Parameter(f"cor_{columns[j]}.{columns[i]}|{group}", "cor", k, (i, j)))
    found += [Parameter("sigma", "sigma")] * (estimates.sigma is not None)
    return found + [Parameter(name, "beta", j) for j, name in enumerate(estimates.design.names)]


def values_of(estimates: Estimates) -> Floats:
    """The estimate of each; a correlation beside an SD of zero is NaN."""
    parts, found = estimates.terms.structure.split(estimates.theta), []
    for own in parameters(estimates):
        if own.kind in ("sigma", "beta"):
            found.append(estimates.beta[own.position] if own.kind == "beta" else estimates.sigma)
            continue
        rows = estimates.factors[own.position][list(own.which)]
        sds = np.linalg.norm(rows, axis=1)
        if own.kind == "sd":
            found.append(estimates.unit * sds[0])
        elif own.which:
            found.append(np.clip(rows[0] @ rows[1] / sds.prod(), -1, 1) if sds.all() else np.nan)
        else:
            theta = parts[own.position][1]
            found.append(theta[-1] if theta[:-1].any() else np.nan)
    return np.array(found, dtype=float)
