"""Starting values of a generalized fit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.engine.conditioning import qr_triangle, triangular_inverse
from mixedformula.engine.effects import TermLayout
from mixedformula.engine.glm import fit_glm, inner_coefficients
from mixedformula.engine.pirls import GeneralizedSystem, Pirls, WeightedProblem
from mixedformula.engine.start import score_start
from mixedformula.errors import DataError
from mixedformula.families import Family
from mixedformula.families.likelihood import Likelihood
from mixedformula.fitting.checks import exact_fit_message
from mixedformula.fitting.generalized_estimates import GlmmState
from mixedformula.fitting.random_terms import random_effects
from mixedformula.fitting.start_values import checked_theta
from mixedformula.formula import Design
from mixedformula.formula.data import numbers
from mixedformula.formula.row_values import offset_or_zero


def prepare(
    design: Design, family: Family, likelihood: Likelihood, limit: float
) -> tuple[TermLayout, GlmmState, Floats]:
    """Fit X alone, and condition X and Z by the weights at the data's own means."""
    phi = family._initial_phi
    guess = likelihood.link.of(likelihood.first_means())
    first = likelihood.at(guess, phi)
    basis = qr_triangle([design.X], first.expected)
    X, offset = (
        design.X @ triangular_inverse(basis),
        offset_or_zero(design.offset),
    )
    beta, eta = fit_glm(likelihood, X, offset, guess, phi, family._has_edge)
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
    return terms, GlmmState(family, 1, system, basis, phi, False, beta, eta), weights


def starts(
    terms: TermLayout, problem: GlmmState, weights: Floats, given: dict[str, Any]
) -> Iterator[tuple[GlmmState, Floats, bool]]:
    """Each start at which the modes can be found, the likeliest first.

    It is a problem, its theta, and whether the modes at a likelier start ran into a link's edge.
    """
    system, edge, roughly_found = problem.system, problem.family._has_edge, 0
    if "fixef" in given:
        given_beta = numbers("start['fixef']", given["fixef"], len(problem.basis))
        problem = replace(problem, coefficients=problem.basis @ given_beta)
    for theta, beta, eta, free_beta in _candidates(terms, problem, weights, given):
        root = terms.structure.factor(theta)
        try:
            search = Pirls(system, root, problem.phi, joint=free_beta or not problem.nAGQ)
            point = search.mode(beta, eta, rough=True).point
            roughly_found += 1
            if edge:
                # A rough search also stops on its way to a mode that lies on the edge.
                Pirls(system, root, problem.phi, joint=not problem.nAGQ).mode(point.beta, point.eta)
            # A unit step in the new coefficients then matters about as much as one in theta.
            levels = min(block.levels for block in terms.blocks)
            information = WeightedProblem(system, root, weights, joint=False).fixed[1] / max(
                levels, 8
            )
            change = np.linalg.cholesky(information).T
        except np.linalg.LinAlgError:
            continue
        start = replace(
            problem,
            system=system.with_fixed(system.X @ triangular_inverse(change)),
            basis=change @ problem.basis,
            coefficients=change @ point.beta,
            eta=point.eta,
        )
        moved_inward = not free_beta and "fixef" not in given
        yield start, theta, edge and (roughly_found > 1 or moved_inward)


def _candidates(
    terms: TermLayout, problem: GlmmState, weights: Floats, given: dict[str, Any]
) -> Iterator[tuple[Floats, Floats, Floats, bool]]:
    """Theta, beta, a guess at the linear predictor, and whether beta is found with the modes."""
    joint, system, beta = terms.structure, problem.system, problem.coefficients
    near_data = system.likelihood.link.of(system.likelihood.first_means())
    free_beta = "fixef" not in given
    if "theta" in given:
        thetas = [terms.from_user(checked_theta("start", given["theta"], joint))]
        yield thetas[0], beta, problem.eta, free_beta
        yield thetas[0], beta, near_data, free_beta
    else:
        rows = system.likelihood.at(problem.eta, problem.phi)
        covariance = score_start(system.effects, rows.score, rows.expected)
        # Where the fixed effects alone are far from the data, their scores say nothing.
        misfit = float(np.mean(weights * (near_data - problem.eta) ** 2)) + 1e-3
        if covariance.max() < 1e3 * misfit:
            # A bounded link may have no room for effects of that size.
            for share in (1, 1e-2, 1e-4):
                yield joint.nearest(covariance * share), beta, problem.eta, free_beta
        yield joint.nearest(misfit * np.eye(joint.size)), beta, near_data, free_beta
        thetas = [joint.nearest(np.diag(size * np.ones(joint.size))) for size in _small(system)]
    if problem.family._has_edge and free_beta:
        # The joint mode can lie on the edge though the optimum does not, since the weights in the
        # Laplace approximation's determinant grow there. So beta is also started well inside.
        try:
            inner = inner_coefficients(system.likelihood, system.X, system.offset)
        except np.linalg.LinAlgError:
            return
        for theta in thetas:
            for share in (0.25, 1.0):
                blend = beta + share * (inner - beta)
                yield theta, blend, system.X @ blend + system.offset, False


def _small(system: GeneralizedSystem) -> tuple[float, float]:
    """Variances, on the whitened scale, that are half and a fiftieth of what data can resolve."""
    resolved = min(block.levels for block in system.effects.blocks) / system.effects.rows
    return resolved / 2, resolved / 50
