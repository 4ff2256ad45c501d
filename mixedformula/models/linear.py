"""The stages of a linear fit: design, cross-products, criterion, optimum, estimates."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from mixedformula._machine import blas_threads
from mixedformula.engine.conditioning import Conditioning
from mixedformula.engine.crossproducts import CrossProducts, Gram
from mixedformula.engine.effects import Effects
from mixedformula.engine.pls import LinearCriterion, LinearSolution, RandomSystem
from mixedformula.engine.start import MomentStart
from mixedformula.errors import DataError, FitError
from mixedformula.formula import Design
from mixedformula.inference.matrices import engine_effects
from mixedformula.inference.record import Estimates, LinearEstimates
from mixedformula.models.arguments import flag
from mixedformula.models.call import Call
from mixedformula.models.checks import check_groups, check_numeric_response, exact_fit_message
from mixedformula.models.control import LmerControl, memory
from mixedformula.models.setup import (
    Known,
    checked_theta,
    control_of,
    optimum,
    random_effects,
    start_parts,
)
from mixedformula.optimize.problem import Outcome, Position
from mixedformula.optimize.search import Record

# A residual this small beside the response is rounding error.
_EXACT = 1e-14
# Where the criterion's rounding error exceeds this, the residuals give a better r^2.
_NOISY = 1e-8


def is_linear(estimates: Estimates) -> bool:
    """Whether a fit is `lmer`'s."""
    return isinstance(estimates, LinearEstimates)


class _Shared:
    """What fits of one design to different responses have in common, besides their system."""

    def __init__(self, system: RandomSystem, effects: Effects) -> None:
        self.effects = effects
        self.start = MomentStart(system.gram, system.terms.blocks, effects.rows)


# Kept only once there has been a refit, which is seldom the last, and only while its fit lives.
_SHARED: WeakKeyDictionary[RandomSystem, _Shared] = WeakKeyDictionary()


def _prepare(
    design: Design, control: LmerControl, like: LinearEstimates | None
) -> tuple[RandomSystem, _Shared]:
    if like is None:
        check_groups(design, control, residual=True)
        terms, effects = random_effects(design, design.weights)
        system = RandomSystem(terms, Gram.of(effects, design.weights), memory(control))
        effects.forget_meetings()
        return system, _Shared(system, effects)
    system = like.criterion.system
    if system not in _SHARED:
        _SHARED[system] = _Shared(system, engine_effects(design, like.terms))
    return system, _SHARED[system]


def estimate_linear(
    call: Call, design: Design, like: LinearEstimates | None, known: Known | None = None
) -> LinearEstimates:
    """Fit a design, reusing Z'WZ and its plan from a fit `like` it, if there is one."""
    # With no fixed effects the two criteria are one, which lme4 calls maximum likelihood.
    reml = flag("REML", call.keywords["REML"]) and design.X.shape[1] > 0
    verbose = flag("verbose", call.keywords["verbose"])
    control = control_of(call.keywords["control"], LmerControl)
    check_numeric_response(design)
    with blas_threads():
        system, shared = _prepare(design, control, like)
        criterion = LinearCriterion(system, _cross_products(design, shared.effects), reml)
        terms, threaded = system.terms, system.plan.threaded
        if given := start_parts(known.theta if known else call.keywords["start"], ("theta",)):
            theta = terms.from_user(checked_theta("start", given["theta"], terms.structure))
        else:
            theta = terms.structure.nearest(shared.start(criterion.products.random[:, -1]))
    start = Position(terms.structure.chart(theta), np.empty(0))
    with blas_threads(threaded):
        outcome, record = optimum(criterion, start, terms, control, verbose, known)
        estimates = _estimates(design, shared.effects, outcome, record)
    if like is None:
        system.shrink()
    return estimates


def _cross_products(design: Design, effects: Effects) -> CrossProducts:
    y = design.y if design.offset is None else design.y - design.offset
    conditioning = Conditioning.of(design.X, y, design.weights)
    if conditioning.scale <= _EXACT * conditioning.total:
        raise DataError(exact_fit_message(design))
    return CrossProducts.of(effects, design.X, y, design.weights, conditioning)


def _estimates(
    design: Design, effects: Effects, outcome: Outcome, record: Record
) -> LinearEstimates:
    solution, chart = outcome.evaluation, outcome.position.chart
    assert isinstance(solution, LinearSolution)
    criterion = solution.criterion
    terms, conditioning = criterion.system.terms, criterion.products.conditioning
    beta, white = solution.coefficients()
    fitted = design.X @ beta + effects.matrix @ white
    if design.offset is not None:
        fitted += design.offset
    residuals = design.y - fitted
    wrss = float(residuals @ (residuals if design.weights is None else design.weights * residuals))
    pwrss = float(conditioning.scale * solution.upper[-1, -1]) ** 2
    # The likelihood has no maximum if it still rises with the common scale of the effects.
    rising = np.vdot(solution.slope, chart.root @ chart.root.T) < -0.25
    if solution.upper[-1, -1] ** 2 < 1e-13 or (wrss < 1e-6 * pwrss and rising and outcome.finished):
        raise FitError(exact_fit_message(design))
    estimates = LinearEstimates(
        design=design,
        terms=terms,
        white_theta=chart.theta(),
        beta=beta,
        effects=terms.user_effects(white, chart.root),
        linear_predictor=fitted,
        search=record,
        criterion=criterion,
        log_det=float(solution.factor.log_det),
        upper=solution.upper[:-1, :-1] @ conditioning.upper,
        slope=solution.slope,
        scores=solution.scores,
        wrss=wrss,
        pwrss=pwrss,
    )
    if solution.noise > _NOISY * max(1.0, criterion.nu / 1e4):
        return replace(estimates, pwrss=wrss + estimates.components()["ussq"])
    return estimates
