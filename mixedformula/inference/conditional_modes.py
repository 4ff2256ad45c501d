"""The random effects of a fit, by grouping factor."""

import re

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats
from mixedformula.fitting.estimates import Estimates
from mixedformula.formula import Design


def groups(design: Design) -> dict[str, list[int]]:
    """The positions of each grouping factor's terms."""
    result: dict[str, list[int]] = {}
    for k, term in enumerate(design.terms):
        result.setdefault(term.group.name, []).append(k)
    return result


def group_counts(design: Design) -> dict[str, int]:
    """The number of levels of each grouping factor."""
    return {term.group.name: term.group.n_levels for term in design.terms}


def term_names(design: Design) -> list[str]:
    """A name for each term. If a factor has two, lme4 makes all of them unique R names."""
    names = [term.group.name for term in design.terms]
    if len(set(names)) == len(names):
        return names
    plain = [re.sub(r"[^\w.]", ".", re.sub(r"^(?=[^\w.]|[\d_]|\.\d)", "X", n)) for n in names]
    result: list[str] = []
    for name in plain:
        unique, count = name, 0
        while unique in result or (count and unique in plain):
            count += 1
            unique = f"{name}.{count}"
        result.append(unique)
    return result


def theta_names(estimates: Estimates) -> list[str]:
    """lme4's name for each element of theta."""
    terms = zip(estimates.design.terms, estimates.terms.structure.structures, strict=True)
    return [
        f"{t.group.name}.{name}" for t, structure in terms for name in structure.names(t.columns)
    ]


def by_group(design: Design, values: list[Floats]) -> dict[str, pd.DataFrame]:
    """A frame for each grouping factor, from a (levels, columns) array for each term."""
    return {
        name: pd.DataFrame(
            np.hstack([values[k] for k in own]),
            index=design.terms[own[0]].group.labels.rename(name),
            columns=[column for k in own for column in design.terms[k].columns],
        )
        for name, own in groups(design).items()
    }


def conditional_sds(estimates: Estimates) -> dict[str, pd.DataFrame]:
    """The standard deviations of the effects, given the data and all of the parameters."""
    terms = estimates.terms
    with one_blas_thread():
        covariances = estimates.factor().within_levels()
    sds = []
    for k, whitening in enumerate(terms.whitenings):
        own = terms.columns_in_block(k)
        block = covariances[terms.block_of[k].name][own, own]
        variances = np.einsum("ia,abm,ib->mi", whitening, block, whitening)
        sds.append(
            estimates.unit * np.sqrt(variances.clip(min=0)) * estimates.factors[k].any(axis=1)
        )
    return by_group(estimates.design, sds)


def coefficients(estimates: Estimates) -> dict[str, pd.DataFrame]:
    """Fixed plus random effects; columns that are only random come first, as in lme4."""
    design = estimates.design
    random = [column for term in design.terms for column in term.columns]
    extra = [column for column in dict.fromkeys(random) if column not in design.names]
    names = [*extra, *design.names]
    fixed = np.concatenate([np.zeros(len(extra)), estimates.beta])
    result = {}
    for name, frame in by_group(design, estimates.effects).items():
        values = np.tile(fixed, (len(frame), 1))
        for column, effect in zip(frame.columns, frame.to_numpy().T, strict=True):
            values[:, names.index(column)] += effect
        result[name] = pd.DataFrame(values, index=frame.index, columns=names)
    return result


def principal_components(estimates: Estimates) -> dict[str, tuple[Floats, Floats, list[str]]]:
    """For each grouping factor: relative SDs along its principal axes, the axes, the columns."""
    result = {}
    for name, own in groups(estimates.design).items():
        factor = block_diag(*(estimates.factors[k] for k in own))
        axes, sds, _ = np.linalg.svd(factor)
        sds[np.count_nonzero(factor.any(axis=0)) :] = 0.0
        result[name] = sds, axes, [c for k in own for c in estimates.design.terms[k].columns]
    return result
