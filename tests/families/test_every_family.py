"""What must hold for every registered family, under each of its links."""

import inspect
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mixedformula.families.registry import REGISTERED, family_to_save, restored_family
from mixedformula.families.response import Response

ROWS, STEP = 30, 1e-5


def example(kind, link):
    """The family, with 3 for any constant that it needs."""
    parameters = inspect.signature(kind).parameters.values()
    return kind(link=link, **{p.name: 3.0 for p in parameters if p.default is p.empty})


FAMILIES = [example(kind, link) for kind in REGISTERED.values() for link in kind.links]
every_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda f: f"{f.name}-{f.link}")


def sample(family):
    """A likelihood with unequal weights, the values that were drawn, and the true eta and phi."""
    rng = np.random.default_rng(0)
    mean, weights = rng.uniform(0.3, 0.8, ROWS), rng.integers(1, 5, ROWS).astype(float)
    phi = -1.5 if family.has_dispersion else family._initial_phi
    values = family._draw(mean, phi, weights, rng)
    y = family._on_mean_scale(values, weights)
    likelihood = family._likelihood(Response("y", y, weights, None, pd.RangeIndex(ROWS)))
    return likelihood, values, likelihood.link.of(mean), phi


def assert_is_derivative(derivative, function, point):
    differences = (function(point + STEP) - function(point - STEP)) / (2 * STEP)
    assert_allclose(derivative, differences, rtol=1e-6, atol=1e-7)


@every_family
def test_derivatives_in_the_linear_predictor_match_differences(family):
    likelihood, _, eta, phi = sample(family)
    rows = likelihood.row_derivatives(eta, phi)
    assert_is_derivative(
        rows.score, lambda x: -likelihood.row_derivatives(x, phi).deviance / 2, eta
    )
    assert_is_derivative(rows.observed, lambda x: -likelihood.row_derivatives(x, phi).score, eta)
    assert_is_derivative(
        rows.weights_derivative(), lambda x: likelihood.row_derivatives(x, phi).weights, eta
    )


@every_family
def test_derivatives_in_the_mean_match_differences(family):
    likelihood, _, eta, phi = sample(family)
    y, mean = likelihood.y, likelihood.link.mean(eta)
    first, second = family.variance_derivatives(mean, phi)
    assert_is_derivative(first, lambda x: family.variance(x, phi), mean)
    assert_is_derivative(second, lambda x: family.variance_derivatives(x, phi)[0], mean)
    derivative = -2 * (y - mean) / family.variance(mean, phi)
    assert_is_derivative(derivative, lambda x: family.unit_deviance(y, x, phi), mean)


@pytest.mark.parametrize("family", [f for f in FAMILIES if f.has_dispersion or f._initial_phi])
def test_derivatives_in_phi_match_differences(family):
    likelihood, _, eta, phi = sample(family)
    direct, scaling = likelihood.phi_derivatives(eta, likelihood.row_derivatives(eta, phi), phi)
    assert_is_derivative(
        direct.sum(),
        lambda x: likelihood.row_derivatives(eta, x).deviance.sum() + likelihood.constant(x),
        phi,
    )
    assert_is_derivative(
        scaling, lambda x: np.log(np.abs(likelihood.row_derivatives(eta, x).score)), phi
    )


@every_family
def test_the_likelihood_and_moments_are_those_of_the_distribution(family):
    likelihood, values, eta, phi = sample(family)
    mean, weights, rows = (
        likelihood.link.mean(eta),
        likelihood.weights,
        likelihood.row_derivatives(eta, phi),
    )
    distribution = family.distribution(mean, phi, weights)
    log_p = distribution.logpmf(values) if family._is_discrete else distribution.logpdf(values)
    # Trials and precisions are part of the distribution; any other weight repeats its row.
    repeats = np.ones(ROWS) if family._has_trials or family._is_normal else weights
    assert rows.deviance.sum() + likelihood.constant(phi) == pytest.approx(-2 * repeats @ log_p)
    assert_allclose(family._on_mean_scale(distribution.mean(), weights), mean)
    variance = family._on_mean_scale(distribution.std(), weights) ** 2 / repeats
    dispersion = np.exp(phi) if family.has_dispersion else 1.0
    assert_allclose(variance, dispersion * family.variance(mean, phi) / weights)
    # The expected information is the variance of the score, which is linear in y.
    assert_allclose(rows.expected, (rows.score / (likelihood.y - mean)) ** 2 * variance)


@every_family
def test_a_family_is_restored_from_what_is_saved(family):
    assert restored_family(family_to_save(family)) == family


def test_importing_the_families_leaves_the_slow_libraries_out():
    slow = "{'pandas', 'scipy.special', 'scipy.stats'}"
    code = f"import sys, mixedformula.families; sys.exit(bool({slow} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
