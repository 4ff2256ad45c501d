"""The stages of a generalized fit: likelihood, start, criterion, optimum, estimates."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mixedformula._arguments import count, flag, numbers
from mixedformula._machine import blas_threads
from mixedformula._types import Floats
from mixedformula.engine.conditioning import triangle, triangular_inverse
from mixedformula.engine.effects import Terms
from mixedformula.engine.glm import fit_glm
from mixedformula.engine.laplace import LaplaceSolution
from mixedformula.engine.likelihood import Likelihood
from mixedformula.engine.pirls import GeneralizedSystem, NoModeError, Pirls, Weighted
from mixedformula.engine.start import score_start
from mixedformula.errors import DataError, FitError, MixedFormulaError
from mixedformula.families import Family, NegativeBinomial
from mixedformula.formula import Design
from mixedformula.inference.generalized import GeneralizedEstimates, Problem, criterion_of
from mixedformula.inference.matrices import linear_predictor
from mixedformula.models.call import Call
from mixedformula.models.checks import check_groups, exact_fit_message
from mixedformula.models.control import GlmerControl, memory
from mixedformula.models.response import family_of, likelihood_of
from mixedformula.models.setup import (
    Known,
    checked_theta,
    control_of,
    optimum,
    random_effects,
    start_parts,
)
from mixedformula.optimize.problem import Position

_MOST_POINTS = 100
# Links under which some linear predictors give no valid mean.
_BOUNDED = {"identity", "sqrt", "inverse", "1/mu^2"}


def estimate_generalized(
    call: Call, design: Design, like: GeneralizedEstimates | None, known: Known | None = None
) -> GeneralizedEstimates:
    """Fit a design. A call with no family is `glmer_nb`'s, which estimates the shape."""
    keywords = call.keywords
    free_shape = "family" not in keywords
    family = (
        NegativeBinomial(1.0, keywords["link"]) if free_shape else family_of(keywords["family"])
    )
    points = count("nAGQ", keywords["nAGQ"], 0, _MOST_POINTS)
    verbose = flag("verbose", keywords["verbose"])
    control = control_of(keywords["control"], GlmerControl)
    same = like is not None and like.design is design
    likelihood = like.problem.system.likelihood if like and same else likelihood_of(family, design)
    if like is None:
        check_groups(design, control, residual=likelihood.dispersed)
        _check_quadrature(design, points)
    given = start_parts(keywords["start"], ("theta", "fixef"))
    try:
        with blas_threads(), np.errstate(all="ignore"):
            terms, problem, weights = _prepare(design, family, likelihood, memory(control))
            problem = replace(problem, nAGQ=points, free_phi=free_shape or likelihood.dispersed)
            threaded = problem.system.plan.threaded
        if known:
            given = {"theta": known.theta, "fixef": known.beta}
            eta = linear_predictor(design, known.beta, known.effects)
            problem = replace(problem, phi=float(known.phi), eta=eta)
        with blas_threads(threaded), np.errstate(all="ignore"):
            problem, theta = _start(terms, problem, weights, given)
    except np.linalg.LinAlgError:
        raise FitError(_failure(design, family, bool(given))) from None
    criterion = criterion_of(problem, terms.structure)
    start = Position(
        terms.structure.chart(theta), criterion.free(problem.coefficients, problem.phi)
    )
    with blas_threads(threaded):
        outcome, record = optimum(criterion, start, terms, control, verbose, known)
    solution, chart = outcome.evaluation, outcome.position.chart
    assert isinstance(solution, LaplaceSolution)
    point = solution.point
    if likelihood.dispersed and solution.phi < problem.phi - 25:
        raise FitError(exact_fit_message(design))
    if outcome.blocked and _is_bounded(family):
        raise FitError(_failure(design, family, False))
    return GeneralizedEstimates(
        design=design,
        terms=terms,
        white_theta=chart.theta(),
        beta=triangular_inverse(problem.basis) @ point.beta,
        effects=terms.user_effects(point.b, chart.root),
        linear_predictor=point.eta,
        search=record,
        problem=replace(problem, phi=solution.phi, coefficients=point.beta, eta=point.eta),
        criterion=solution.value,
        log_det=float(solution.weighted.factor.log_det),
    )


def _check_quadrature(design: Design, points: int) -> None:
    if points > 1 and sum(len(term.columns) for term in design.terms) > 1:
        terms = " + ".join(term.bar.text for term in design.terms)
        raise MixedFormulaError(
            f"nAGQ={points} needs a single scalar random-effects term, such as (1 | g), but the "
            f"model has {terms}. Use nAGQ=1, the Laplace approximation."
        )


def _prepare(
    design: Design, family: Family, likelihood: Likelihood, limit: float
) -> tuple[Terms, Problem, Floats]:
    """Fit X alone, and condition X and Z by the weights at the data's own means."""
    phi = float(np.log(family.theta)) if isinstance(family, NegativeBinomial) else 0.0
    guess = likelihood.link.of(likelihood.first_means())
    first = likelihood.at(guess, phi)
    basis = triangle([design.X], first.expected)
    X, offset = (
        design.X @ triangular_inverse(basis),
        0.0 if design.offset is None else design.offset,
    )
    beta, eta = fit_glm(likelihood, X, offset, guess, phi)
    weights = first.expected
    if likelihood.dispersed:
        deviance = likelihood.at(eta, 0.0).deviance.sum()
        if not deviance > 1e-20 * first.deviance.sum():
            raise DataError(exact_fit_message(design))
        # Half of the spread is left for the random effects.
        phi = float(np.log(deviance / 2 / likelihood.effective_rows))
        weights = weights * np.exp(-phi)
    terms, effects = random_effects(design, weights)
    system = GeneralizedSystem(effects, X, offset, likelihood, limit)
    return terms, Problem(family, 1, system, basis, phi, False, beta, eta), weights


def _start(
    terms: Terms, problem: Problem, weights: Floats, given: dict[str, Any]
) -> tuple[Problem, Floats]:
    """A first theta, and beta from the joint mode there, in a basis that RX preconditions."""
    joint, system = terms.structure, problem.system
    near_data = system.likelihood.link.of(system.likelihood.first_means())
    if "theta" in given:
        theta = terms.from_user(checked_theta("start", given["theta"], joint))
        starts = [(theta, problem.eta), (theta, near_data)]
    else:
        rows = system.likelihood.at(problem.eta, problem.phi)
        covariance = score_start(system.effects, rows.score, rows.expected)
        # Where the fixed effects alone are far from the data, their scores say nothing.
        misfit = float(np.mean(weights * (near_data - problem.eta) ** 2)) + 1e-3
        # A bounded link may have no room for effects of that size.
        shares = (1, 1e-2, 1e-4) if covariance.max() < 1e3 * misfit else ()
        starts = [(joint.nearest(covariance * share), problem.eta) for share in shares]
        starts.append((joint.nearest(misfit * np.eye(joint.size)), near_data))
    if "fixef" in given:
        beta = problem.basis @ numbers("start['fixef']", given["fixef"], len(problem.basis))
        problem = replace(problem, coefficients=beta)
    for theta, eta in starts:
        root = joint.factor(theta)
        search = Pirls(system, root, problem.phi, joint="fixef" not in given or not problem.nAGQ)
        with suppress(np.linalg.LinAlgError):
            point = search.mode(problem.coefficients, eta, rough=True).point
            break
    else:
        raise NoModeError
    # A unit step in the new coefficients then matters about as much as one in theta.
    levels = min(block.levels for block in terms.blocks)
    information = Weighted(system, root, weights, joint=False).fixed[1] / max(levels, 8)
    change = np.linalg.cholesky(information).T
    system.X = system.X @ triangular_inverse(change)
    basis, coefficients = change @ problem.basis, change @ point.beta
    return replace(problem, basis=basis, coefficients=coefficients, eta=point.eta), theta


def _is_bounded(family: Family) -> bool:
    if family.name == "gaussian":
        return False
    return family.link in _BOUNDED or (family.name, family.link) == ("binomial", "log")


def _failure(design: Design, family: Family, given_start: bool) -> str:
    response = design.formula.response
    start = " Or leave `start` out." if given_start else ""
    if not _is_bounded(family):
        return (
            f"No random effects could be found that suit {response} under the {family.name} family "
            f"with the {family.link} link. Check for extreme values in the response, the offset "
            f"and the predictors, or simplify the random effects.{start}"
        )
    limit, safe = ("between 0 and 1", "logit") if family.name == "binomial" else ("above 0", "log")
    return (
        f"With the {family.link} link, the fitted means of {response} cannot all be kept {limit}: "
        f"the best fit lies on that edge. Use the {safe} link, which has no such edge.{start}"
    )
