"""The stages of a nonlinear fit: start, Lindstrom and Bates's alternation, Laplace, estimates."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats
from mixedformula.engine.conditioning import Conditioning, triangular_inverse
from mixedformula.engine.crossproducts import CrossProducts, Gram
from mixedformula.engine.effects import TermLayout
from mixedformula.engine.pls import LinearCriterion, RandomSystem
from mixedformula.engine.start import MomentStart
from mixedformula.errors import DataError, FitError
from mixedformula.fitting.call import Call
from mixedformula.fitting.checks import (
    check_groups,
    check_numeric_response,
    check_room,
    exact_fit_message,
)
from mixedformula.fitting.control import (
    Control,
    factor_memory,
    search_settings,
)
from mixedformula.fitting.optimum import SavedOptimum, optimum
from mixedformula.fitting.progress import observing
from mixedformula.fitting.random_terms import random_effects
from mixedformula.fitting.start_values import checked_theta
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.models.nonlinear.criterion import NonlinearCriterion, NonlinearSolution
from mixedformula.models.nonlinear.first_values import (
    at_population,
    check_identified,
    first_beta,
    pooled,
    split_start,
)
from mixedformula.models.nonlinear.linearized import (
    NonlinearEstimates,
    linearized,
    point_at,
    system_of,
)
from mixedformula.models.nonlinear.options import NonlinearOptions
from mixedformula.models.nonlinear.pnls import NonlinearIterate, linearized_start, modes
from mixedformula.models.nonlinear.three_part_formula import NonlinearDesign
from mixedformula.optimize.newton import newton
from mixedformula.optimize.problem import CountedCriterion, Observer, Position
from mixedformula.optimize.search import OptimizerSummary, minimize

_MOST_ROUNDS, _WARM_ROUNDS = 100, 5
_NONE = np.empty(0)


def estimate_nonlinear(
    call: Call[NonlinearOptions],
    design: Any,
    like: NonlinearEstimates | None,
    known: SavedOptimum | None = None,
) -> NonlinearEstimates:
    """Fit a design; a fit `like` it lends its beta as the start."""
    control, verbose = call.options.control, call.options.verbose
    named, theta = split_start(call.options.start)
    check_numeric_response(design)
    check_room(design)
    if not np.ptp(design.y):
        raise DataError(exact_fit_message(replace(design, offset=None)))
    try:
        with one_blas_thread(), np.errstate(all="ignore"):
            beta = (
                known.beta
                if known
                else pooled(design, like.beta if like else first_beta(design, named))
            )
            first = linearized(design, at_population(design, beta)[1])
            check_identified(design, first.X, "At the start")
            if like is None:
                check_groups(first, control, residual=True)
            terms = random_effects(first, design.weights)[0]
            system = system_of(first, terms, factor_memory(control))
        with one_blas_thread(), np.errstate(all="ignore"):
            zeros = [np.zeros((term.group.n_levels, len(term.columns))) for term in design.terms]
            point = point_at(system, terms, beta, known.effects if known else zeros)
            if known or theta is not None:
                theta = terms.from_user(
                    checked_theta("start", known.theta if known else theta, terms.structure)
                )
            search = _Search(design, terms, control)
            theta = search.first_theta(point) if theta is None else theta
            if known:
                root = terms.structure.factor(theta)
                point, record = (
                    modes(linearized_start(point, root, beta), root, False).point,
                    known.search,
                )
            elif call.options.method == "laplace":
                point, theta, record = search.laplace(*search.warm_up(point, theta), verbose)
            else:
                with observing(terms, verbose, control.progress) as observer:
                    point, theta, record = search.alternate(point, theta, observer)
            return search.estimates(point, theta, record)
    except np.linalg.LinAlgError:
        raise FitError(
            f"No random effects could be found that suit {deparse(design.formula.middle)}. Give a "
            "start nearer to the data, or put random effects on fewer parameters."
        ) from None


class _Search:
    """The two methods. Each goes from a point and a whitened theta to those at its optimum."""

    def __init__(self, design: NonlinearDesign, terms: TermLayout, control: Control) -> None:
        self.design, self.terms, self.control = design, terms, control

    def linear(self, point: NonlinearIterate) -> LinearCriterion:
        """The likelihood of the model as linearized at a point."""
        design, weights = self.design, self.design.weights
        check_identified(design, point.X, "Where the search has led")
        effects, y = point.system.effects.with_values(point.z), point.working + point.X @ point.beta
        conditioning = Conditioning.of(point.X, y, weights)
        if point.value <= 1e-22 * (point.system.weights @ design.y**2):
            raise FitError(exact_fit_message(replace(design, offset=None)))
        system = RandomSystem(
            self.terms, Gram.of(effects, weights), factor_memory(self.control), point.system.plan
        )
        return LinearCriterion(
            system, CrossProducts.of(effects, point.X, y, weights, conditioning), False
        )

    def first_theta(self, point: NonlinearIterate) -> Floats:
        """By the moments of the linearized model."""
        criterion = self.linear(point)
        moments = MomentStart(criterion.system.gram, self.terms.blocks, len(point.mean))
        return self.terms.structure.nearest(moments(criterion.products.random[:, -1]))

    def _round(
        self, point: NonlinearIterate, theta: Floats, gain: float
    ) -> tuple[NonlinearIterate, LinearCriterion, Position]:
        """Beta and the modes at a theta, which need be no more exact than its last `gain` shows."""
        chart, tolerance = (
            self.terms.structure.chart(theta),
            max(gain, 1e-12) * 1e-4 / len(point.mean),
        )
        point = modes(
            linearized_start(point, chart.root, point.beta), chart.root, True, min(tolerance, 1e-4)
        ).point
        return point, self.linear(point), Position(chart, _NONE)

    def warm_up(self, point: NonlinearIterate, theta: Floats) -> tuple[NonlinearIterate, Floats]:
        """A few rough rounds of the alternation bring the Laplace search near its optimum."""
        with suppress(np.linalg.LinAlgError):
            for _ in range(_WARM_ROUNDS):
                point, criterion, start = self._round(point, theta, np.inf)
                if (end := newton(CountedCriterion(criterion, 20, None), start, 0.3)) is None:
                    break
                theta = end.position.chart.theta()
                if end.iterations < 2:
                    break
        return point, theta

    def alternate(
        self, point: NonlinearIterate, theta: Floats, observer: Observer | None
    ) -> tuple[NonlinearIterate, Floats, OptimizerSummary]:
        """Find beta and the modes given theta, and theta in the linearized model, in turn."""
        joint, options = self.terms.structure, search_settings(self.control)
        spent, starts, share, last, gain = 0, 1, 1.0, np.zeros(len(theta)), np.inf
        for count in range(1, _MOST_ROUNDS + 1):
            (point, criterion, start), exact = self._round(point, theta, gain), gain < 1e-5
            before = criterion.evaluate(start.chart.root).value
            if observer is not None:
                observer(count - 1, before, start)
            # Further starts are made once, when the linearization is no longer the first.
            budget = options.maxfun and max(options.maxfun - spent, 1)
            own = replace(options, maxfun=budget, n_starts=options.n_starts if count == 2 else 1)
            outcome, record = minimize(criterion, start, own)
            spent, starts = spent + record.evaluations, max(starts, record.starts)
            gain = before - outcome.evaluation.value
            # Rounds converge only linearly, and this is already a ten-thousandth of an error.
            settled = exact and gain <= max(100 * options.tol, outcome.evaluation.noise)
            if settled or count == _MOST_ROUNDS or spent >= (options.maxfun or np.inf):
                break
            step = outcome.position.chart.theta() - theta
            # A step that undoes the last one shows that they overshoot.
            swing = float(step @ last / (last @ last)) if last.any() else 0.0
            if swing < -0.2 or share < 1:
                share = min(max(share / max(1 - swing, 0.7), 0.05), 1.0)
            theta, last = (theta + share * step).clip(joint.lower, joint.upper), step
        message = (
            record.message if settled else f"the alternation had not settled after {count} rounds"
        )
        check = replace(record.check, remaining=max(gain, 0.0) + record.check.remaining)
        return (
            point,
            theta,
            OptimizerSummary(options.optimizer, message, count, spent, starts, check),
        )

    def laplace(
        self, point: NonlinearIterate, theta: Floats, verbose: bool
    ) -> tuple[NonlinearIterate, Floats, OptimizerSummary]:
        """Minimize over theta and beta; a unit step in beta is a few standard errors."""
        joint, linear = self.terms.structure, self.linear(point)
        upper = (
            linear.evaluate(joint.factor(theta)).upper[:-1, :-1]
            @ linear.products.conditioning.upper
        )
        to_beta = 3 * np.sqrt(point.value / len(point.mean)) * triangular_inverse(upper)
        criterion = NonlinearCriterion(
            joint, point, to_beta, 0.0 if self.design.mean.is_exact else 1e-11
        )
        start = Position(joint.chart(theta), np.zeros(len(upper)))
        outcome, record = optimum(criterion, start, self.terms, self.control, verbose, None)
        assert isinstance(outcome.evaluation, NonlinearSolution)
        return outcome.evaluation.point, outcome.position.chart.theta(), record

    def estimates(
        self, point: NonlinearIterate, theta: Floats, record: OptimizerSummary
    ) -> NonlinearEstimates:
        """Those of the linearized model, at the point's own beta and modes."""
        root, criterion = self.terms.structure.factor(theta), self.linear(point)
        solution, offset = (
            criterion.evaluate(root),
            self.design.y - point.working - point.X @ point.beta,
        )
        return NonlinearEstimates(
            design=linearized(self.design, point.slopes, offset=offset),
            terms=self.terms,
            whitened_theta=theta,
            beta=point.beta,
            effects=self.terms.user_effects(point.b, root),
            linear_predictor=point.mean,
            search=record,
            criterion=criterion,
            log_det=float(solution.factor.log_det),
            upper=solution.upper[:-1, :-1] @ criterion.products.conditioning.upper,
            covariance_gradient=solution.covariance_gradient,
            scores=solution.scores,
            wrss=float(point.system.weights @ point.residuals**2),
            pwrss=point.value,
        )
