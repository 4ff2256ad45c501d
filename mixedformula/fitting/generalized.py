"""The stages of a generalized fit: likelihood, start, criterion, optimum, estimates."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats
from mixedformula.engine.conditioning import triangular_inverse
from mixedformula.engine.effects import TermLayout
from mixedformula.engine.laplace import LaplaceSolution
from mixedformula.engine.pirls import GeneralizedSystem
from mixedformula.errors import FitError, MixedFormulaError
from mixedformula.families import Family
from mixedformula.fitting.call import Call
from mixedformula.fitting.checks import check_groups, exact_fit_message
from mixedformula.fitting.control import GlmerControl, factor_memory
from mixedformula.fitting.generalized_estimates import GeneralizedEstimates, GlmmState, criterion_of
from mixedformula.fitting.generalized_start import prepare, starts
from mixedformula.fitting.optimum import SavedOptimum, optimum
from mixedformula.fitting.options import GeneralizedOptions
from mixedformula.fitting.random_terms import linear_predictor
from mixedformula.fitting.remedies import allows_quadrature
from mixedformula.fitting.response import likelihood_of
from mixedformula.fitting.start_values import start_parts
from mixedformula.formula import Design
from mixedformula.optimize.problem import Position

# Searches from different starts that may each end on a link's edge, before that is believed.
_MOST_SEARCHES = 3


def estimate_generalized(
    call: Call[GeneralizedOptions],
    design: Design,
    like: GeneralizedEstimates | None,
    known: SavedOptimum | None = None,
) -> GeneralizedEstimates:
    """Fit a generalized model to a design, or solve it at a saved optimum."""
    options = call.options
    family, points, control = options.family, options.nAGQ, options.control
    same = like is not None and like.design is design
    likelihood = like.problem.system.likelihood if like and same else likelihood_of(family, design)
    if like is None:
        check_groups(design, control, residual=likelihood.dispersed)
        _check_quadrature(design, points)
    given = start_parts(options.start, ("theta", "fixef"))
    try:
        with one_blas_thread(), np.errstate(all="ignore"):
            terms, problem, weights = prepare(design, family, likelihood, factor_memory(control))
    except np.linalg.LinAlgError:
        raise FitError(_no_start(design, family, given_start=False)) from None
    problem = replace(
        problem, nAGQ=points, phi_is_estimated=options.estimates_shape or likelihood.dispersed
    )
    if known:
        given = {"theta": known.theta, "fixef": known.beta}
        eta = linear_predictor(design, known.beta, known.effects)
        problem = replace(problem, phi=float(known.phi), eta=eta)
    search = partial(_search, design, terms, options.verbose, known)
    searched = False
    with one_blas_thread(), np.errstate(all="ignore"):
        for variant in _variants(problem, known):
            # The square root's second variant has no edge, which serves better than other starts.
            attempts = (
                1 if family._link_function.without_edge() or control.maxfun else _MOST_SEARCHES
            )
            for start, theta, met_edge in islice(starts(terms, variant, weights, given), attempts):
                if known:
                    return search(start, theta, control)[0]
                estimates, blocked = _sound_search(search, start, theta, control)
                # A start that was made to avoid the edge has failed if it ends there.
                blocked = blocked or (met_edge and estimates.is_on_the_edge)
                if not (blocked and family._has_edge):
                    return estimates
                if estimates.curvature_has_vanished and estimates.breakdown:
                    finding, advice = estimates.breakdown
                    raise FitError(f"{finding[0].upper()}{finding[1:]}. {advice}")
                searched = True
    if not searched:
        raise FitError(_no_start(design, family, bool(given)))
    raise FitError(_on_the_edge(design, family))


def _check_quadrature(design: Design, points: int) -> None:
    if points > 1 and not allows_quadrature(design):
        terms = " + ".join(term.bar.text for term in design.terms)
        raise MixedFormulaError(
            f"nAGQ={points} needs a single scalar random-effects term, such as (1 | g), but the "
            f"model has {terms}. Use nAGQ=1, the Laplace approximation."
        )


def _variants(problem: GlmmState, known: SavedOptimum | None) -> Iterator[GlmmState]:
    """The problem; and, as in lme4, a square-root link then lets its predictor cross zero."""
    link = problem.family._link_function.without_edge()
    if link is None or known is None or problem.eta.min() > 0:
        yield problem
    if link is not None:
        system, likelihood = problem.system, replace(problem.system.likelihood, link=link)
        signed = GeneralizedSystem(
            system.effects, system.X, system.offset, likelihood, system.memory
        )
        yield replace(problem, system=signed)


def _sound_search(
    search: Callable[..., tuple[GeneralizedEstimates, bool]],
    problem: GlmmState,
    theta: Floats,
    control: GlmerControl,
) -> tuple[GeneralizedEstimates, bool]:
    """Search, but do not let an unasked further start win by a flaw of the approximation.

    A point at which the approximation has broken down can be the lowest, though the exact
    likelihood is far better at the first start's optimum.
    """
    estimates, blocked = search(problem, theta, control)
    if (
        control.n_starts is None
        and estimates.search.starts > 1
        and (blocked or estimates.breakdown)
    ):
        single, single_blocked = search(problem, theta, replace(control, n_starts=1))
        if single.search.converged and not (single_blocked or single.breakdown):
            return single, False
    return estimates, blocked


def _search(
    design: Design,
    terms: TermLayout,
    verbose: bool,
    known: SavedOptimum | None,
    problem: GlmmState,
    theta: Floats,
    control: GlmerControl,
) -> tuple[GeneralizedEstimates, bool]:
    """The optimum from a start, and whether the criterion falls on to where it is not defined."""
    criterion = criterion_of(problem, terms.structure)
    start = Position(
        terms.structure.chart(theta), criterion.unbounded(problem.coefficients, problem.phi)
    )
    outcome, record = optimum(criterion, start, terms, control, verbose, known)
    solution, chart = outcome.evaluation, outcome.position.chart
    assert isinstance(solution, LaplaceSolution)
    # A file may hold a fit by the plain Gauss-Hermite sum, which only its criterion shows.
    safeguarded = problem.nAGQ > 1 and not problem.plain_quadrature
    if known and safeguarded and abs(solution.value - known.criterion) > 1e-6:
        plain = replace(problem, plain_quadrature=True)
        return _search(design, terms, verbose, known, plain, theta, control)
    point = solution.point
    if problem.system.likelihood.dispersed and solution.phi < problem.phi - 25:
        raise FitError(exact_fit_message(design))
    estimates = GeneralizedEstimates(
        design=design,
        terms=terms,
        whitened_theta=chart.theta(),
        beta=triangular_inverse(problem.basis) @ point.beta,
        effects=terms.user_effects(point.b, chart.root),
        linear_predictor=point.eta,
        search=record,
        problem=replace(problem, phi=solution.phi, coefficients=point.beta, eta=point.eta),
        criterion=solution.value,
        log_det=float(solution.weighted.factor.log_det),
    )
    return estimates, outcome.blocked


def _no_start(design: Design, family: Family, given_start: bool) -> str:
    if given_start:
        return (
            f"The conditional modes cannot be found at the `start` that was given, under the "
            f"{family.name} family with the {family.link} link. Leave `start` out."
        )
    if family._has_edge:
        return _on_the_edge(design, family)
    return (
        f"No random effects could be found that suit {design.formula.response} under the "
        f"{family.name} family with the {family.link} link. Check for extreme values in the "
        "response, the offset and the predictors, or simplify the random effects."
    )


def _on_the_edge(design: Design, family: Family) -> str:
    return (
        f"With the {family.link} link, the fitted means of {design.formula.response} cannot all "
        f"be kept {family._valid_means}: the best fit lies on that edge. "
        f"{family._edge_remedy}"
    )
