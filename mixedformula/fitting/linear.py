"""The stages of a linear fit: design, cross-products, criterion, optimum, estimates."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from mixedformula._machine import one_blas_thread
from mixedformula.engine.conditioning import Conditioning
from mixedformula.engine.crossproducts import CrossProducts, Gram
from mixedformula.engine.effects import RandomMatrix
from mixedformula.engine.pls import LinearCriterion, LinearSolution, RandomSystem
from mixedformula.engine.start import MomentStart
from mixedformula.errors import DataError, FitError
from mixedformula.fitting.call import Call
from mixedformula.fitting.checks import (
    check_groups,
    check_numeric_response,
    check_room,
    exact_fit_message,
)
from mixedformula.fitting.control import LmerControl, factor_memory
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.fitting.optimum import SavedOptimum, optimum
from mixedformula.fitting.options import LinearOptions
from mixedformula.fitting.random_terms import engine_effects, random_effects
from mixedformula.fitting.start_values import checked_theta, start_parts
from mixedformula.formula import Design
from mixedformula.formula.row_values import offset_or_zero, response_less_offset
from mixedformula.optimize.problem import Outcome, Position
from mixedformula.optimize.search import OptimizerSummary

# A residual this small beside the response is rounding error.
_EXACT = 1e-14
# Where the criterion's rounding error exceeds this, the residuals give a better r^2.
_NOISY = 1e-8


def is_linear(estimates: Estimates) -> bool:
    """Whether a fit is `lmer`'s."""
    return isinstance(estimates, LinearEstimates)


# Kept only once there has been a refit, which is seldom the last, and only while its fit lives.
_EFFECTS: WeakKeyDictionary[RandomSystem, RandomMatrix] = WeakKeyDictionary()


def random_system(design: Design, control: LmerControl) -> tuple[RandomSystem, RandomMatrix]:
    """Z'WZ and Z, which fits of one design to different responses share."""
    check_groups(design, control, residual=True)
    terms, effects = random_effects(design, design.weights)
    system = RandomSystem(terms, Gram.of(effects, design.weights), factor_memory(control))
    effects.forget_level_pairs()
    return system, effects


def shared_with(like: LinearEstimates) -> tuple[RandomSystem, RandomMatrix]:
    """The same, from an earlier fit."""
    system = like.criterion.system
    if system not in _EFFECTS:
        _EFFECTS[system] = engine_effects(like.design, like.terms)
    return system, _EFFECTS[system]


def estimate_linear(
    call: Call[LinearOptions],
    design: Design,
    like: LinearEstimates | None,
    known: SavedOptimum | None = None,
    shared: tuple[RandomSystem, RandomMatrix] | None = None,
) -> LinearEstimates:
    """Fit a design, reusing what is `shared`, or what a fit `like` it has."""
    control = call.options.control
    check_numeric_response(design)
    check_room(design)
    with one_blas_thread():
        system, effects = shared or (shared_with(like) if like else random_system(design, control))
        y = response_less_offset(design)
        conditioning = Conditioning.of(design.X, y, design.weights)
        check_inexact(design, conditioning)
        products = CrossProducts.of(effects, design.X, y, design.weights, conditioning)
    estimates = solve_linear(call, design, system, products, effects, known)
    if not (like or shared):
        system.shrink()
    return estimates


def check_inexact(design: Design, conditioning: Conditioning) -> None:
    """The fixed effects alone must leave a residual, whose square a double can hold."""
    if conditioning.total and not 1e-120 < conditioning.total < 1e120:
        raise DataError(
            f"The response {design.formula.response} has a size of {conditioning.total:.0e}, "
            "whose variances are beyond double precision. Give it other units."
        )
    if conditioning.scale <= _EXACT * conditioning.total:
        raise DataError(exact_fit_message(design))


def is_restricted(call: Call[LinearOptions], design: Design) -> bool:
    """With no fixed effects the two criteria are one, which lme4 calls maximum likelihood."""
    return call.options.REML and len(design.names) > 0


def solve_linear(
    call: Call[LinearOptions],
    design: Design,
    system: RandomSystem,
    products: CrossProducts,
    effects: RandomMatrix | None,
    known: SavedOptimum | None,
) -> LinearEstimates:
    """From cross-products to estimates; without `effects`, there is no linear predictor."""
    control, terms = call.options.control, system.terms
    verbose = call.options.verbose
    with one_blas_thread():
        criterion = LinearCriterion(system, products, is_restricted(call, design))
        if given := start_parts(known.theta if known else call.options.start, ("theta",)):
            theta = terms.from_user(checked_theta("start", given["theta"], terms.structure))
        else:
            first = MomentStart(system.gram, terms.blocks, products.rows)
            theta = terms.structure.nearest(first(products.random[:, -1]))
        start = Position(terms.structure.chart(theta), np.empty(0))
        outcome, record = optimum(criterion, start, terms, control, verbose, known)
        return linear_estimates(design, effects, outcome, record)


def is_noisy(estimates: LinearEstimates) -> bool:
    """Whether so little of the response is left that the residuals give a better r^2."""
    criterion = estimates.criterion
    lost = criterion.nu * criterion.products.conditioning.scale**2 / estimates.pwrss
    return 4e-15 * lost > _NOISY * max(1.0, criterion.nu / 1e4)


def linear_estimates(
    design: Design, effects: RandomMatrix | None, outcome: Outcome, record: OptimizerSummary
) -> LinearEstimates:
    """The record of a fit, from the solution at its optimum."""
    solution, chart = outcome.evaluation, outcome.position.chart
    assert isinstance(solution, LinearSolution)
    criterion = solution.criterion
    terms, conditioning = criterion.system.terms, criterion.products.conditioning
    beta, white = solution.coefficients()
    r = float(conditioning.scale * solution.upper[-1, -1])
    if effects is None:
        fitted, wrss = np.empty(0), r**2 - r * float(solution.scores[:, -1] @ white)
    else:
        fitted = design.X @ beta + effects.matrix @ white
        fitted += offset_or_zero(design.offset)
        misfit = design.y - fitted
        wrss = float(misfit @ (misfit if design.weights is None else design.weights * misfit))
    # The likelihood has no maximum if it still rises with the common scale of the effects.
    rising = np.vdot(solution.covariance_gradient, chart.root @ chart.root.T) < -0.25
    if solution.upper[-1, -1] ** 2 < 1e-13 or (wrss < 1e-6 * r**2 and rising and outcome.finished):
        raise FitError(exact_fit_message(design))
    estimates = LinearEstimates(
        design=design,
        terms=terms,
        whitened_theta=chart.theta(),
        beta=beta,
        effects=terms.user_effects(white, chart.root),
        linear_predictor=fitted,
        search=record,
        criterion=criterion,
        log_det=float(solution.factor.log_det),
        upper=solution.upper[:-1, :-1] @ conditioning.upper,
        covariance_gradient=solution.covariance_gradient,
        scores=solution.scores,
        wrss=wrss,
        pwrss=r**2,
    )
    if effects is not None and is_noisy(estimates):
        return replace(estimates, pwrss=wrss + estimates.components()["ussq"])
    return estimates
