"""The stages of a linear fit from sums over the rows, with no row in memory."""

from dataclasses import replace
from typing import Any

from mixedformula.engine.pls import RandomSystem
from mixedformula.fitting.call import Call
from mixedformula.fitting.checks import check_groups, check_room, warn_of_collinear
from mixedformula.fitting.control import factor_memory
from mixedformula.fitting.linear import check_inexact, solve_linear
from mixedformula.fitting.optimum import SavedOptimum
from mixedformula.fitting.options import LinearOptions
from mixedformula.fitting.sufficient_statistics import EstimatesWithoutRows, Moments, Sums
from mixedformula.formula import Design
from mixedformula.formula.without_rows import DesignWithoutRows


def design_without_rows(
    call: Call[LinearOptions], sample: Design, moments: Moments
) -> DesignWithoutRows:
    """The design of all the rows, checked, from that of a sample with every level."""
    digest = moments.digest
    recipe = replace(sample.recipe, offset_mean=digest.offset_means[0])
    design = DesignWithoutRows.of(
        sample, recipe=recipe, n_zero_weight=digest.zero_weight, digest=digest, sample=sample
    )
    check_room(design)
    check_groups(design, call.options.control, residual=True)
    check_inexact(design, moments.conditioning(sample))
    return design


def estimate_from_statistics(
    call: Call[LinearOptions],
    design: DesignWithoutRows,
    moments: Moments,
    sums: Sums,
    known: SavedOptimum | None = None,
) -> EstimatesWithoutRows:
    """Fit a design from its cross-products."""
    terms = moments.terms(design.sample)
    for k in terms.collinear:
        warn_of_collinear(design.terms[k])
    limit = factor_memory(call.options.control)
    system, products = RandomSystem(terms, sums.gram, limit), sums.products(moments, design.sample)
    return _solved(call, design, moments, system, products, known)


def estimate_again(
    call: Call[LinearOptions],
    design: Design,
    like: EstimatesWithoutRows | None,
    known: SavedOptimum | None = None,
) -> EstimatesWithoutRows:
    """Fit the sums of another fit, with other options."""
    assert like is not None
    criterion = like.criterion
    return _solved(call, design, like.moments, criterion.system, criterion.products, known)


def _solved(
    call: Call[LinearOptions],
    design: Design,
    moments: Moments,
    system: RandomSystem,
    products: Any,
    known: Any,
) -> EstimatesWithoutRows:
    whole = solve_linear(call, design, system, products, None, known)
    system.shrink()
    return EstimatesWithoutRows.like(whole, moments=moments)
