"""From the record of a fit to the objects that print it."""

import numpy as np
import pandas as pd

from mixedformula.fitting.call import Call
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.notices import notes
from mixedformula.fitting.response import success_notes
from mixedformula.inference.conditional_modes import group_counts, term_names
from mixedformula.report import FitDescription, TermCovariance, VarCorr


def variance_components(estimates: Estimates) -> VarCorr:
    """Each term's covariance matrix, and the residual's."""
    design, found = estimates.design, []
    parts = estimates.terms.structure.split(estimates.theta)
    for name, term, factor, (structure, own) in zip(
        term_names(design), design.terms, estimates.factors, parts, strict=True
    ):
        covariance = estimates.unit**2 * (factor @ factor.T)
        rho = structure.correlation(own)
        found.append(TermCovariance(name, term.columns, covariance, structure, rho))
    return VarCorr(found, estimates.sigma, estimates.is_normal)


def information_criteria(estimates: Estimates) -> dict[str, float]:
    """The line that is printed for a fit by maximum likelihood."""
    value, count = estimates.value, estimates.n_parameters
    return {
        "AIC": value + 2 * count,
        "BIC": value + float(np.log(estimates.nobs)) * count,
        "logLik": -value / 2,
        "-2*log(L)": value,
        "df.resid": estimates.nobs - count,
    }


def description(
    call: Call, estimates: Estimates, title: str, kind: str, family: tuple[str, str] | None
) -> FitDescription:
    """All that `print(fit)` shows."""
    design = estimates.design
    return FitDescription(
        title=title,
        kind=kind,
        family=family,
        formula_lines=design.formula.lines,
        arguments={"Data": design.table.name} | call.column_names(),
        criteria=estimates.value if estimates.reml else information_criteria(estimates),
        varcorr=variance_components(estimates),
        nobs=estimates.nobs,
        ngrps=group_counts(design),
        fixef=pd.Series(estimates.beta, index=list(design.names), copy=True),
        notes=(*success_notes(design), *notes(estimates)),
    )
