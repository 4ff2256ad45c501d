"""Profiles of fits with a residual structure, against the minimum of a dense likelihood."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import mixedformula as mf
from tests.residual import dense

DATA = dense.diary(subjects=14, days=4)
SAME, SAME_ITEM = dense.same(DATA.g), dense.same(DATA.item)
T, V, W, Y = (DATA[name].to_numpy() for name in "tvwy")
X = np.column_stack([np.ones(len(DATA)), DATA.x])
CUTOFF = stats.chi2.ppf(0.95, 1)
INVALID = 1e4


def scaled(name, values, sds):
    return SAME * dense.correlation(name, values, DATA) * np.outer(sds, sds)


def crossed(p):
    sds = p[2] * np.exp(p[4] * V) / np.sqrt(W)
    return p[0] ** 2 * SAME + p[1] ** 2 * SAME_ITEM + scaled("corAR1", p[3:], sds)


def by_visit(name, count):
    return lambda p: scaled(name, p[1 : 1 + count], p[0] * np.append(1, p[1 + count :])[T])


# For each model: its fit, the covariance at the rows of confint(), and the rows to check.
MODELS = {
    "crossed": (
        lambda: mf.lmer(
            "y ~ x + (1 | g) + (1 | item)",
            DATA,
            correlation=mf.corAR1("~ t | g"),
            variance=mf.varExp("~ v"),
            weights="w",
        ),
        crossed,
        ["sd_(Intercept)|item", "sigma", "x"],
    ),
    "us": (lambda: mf.mmrm("y ~ x + us(t | g)", DATA), by_visit("us", 6), ["cor_1.3", "ratio_2"]),
    "toeph": (
        lambda: mf.mmrm("y ~ x + toeph(t | g)", DATA),
        by_visit("toep", 3),
        ["Rho2"],
    ),
    "cs": (
        lambda: mf.mmrm("y ~ x + cs(t | g)", DATA),
        lambda p: scaled("cs", p[1:], np.full(len(DATA), p[0])),
        ["Rho", "(Intercept)"],
    ),
}


def deviance(covariance, parameters):
    try:
        lower = np.linalg.cholesky(covariance(parameters[:-2]))
    except np.linalg.LinAlgError:
        return INVALID
    whitened = linalg.solve_triangular(lower, Y - X @ parameters[-2:], lower=True)
    return 2 * np.log(lower.diagonal()).sum() + whitened @ whitened + len(X) * np.log(2 * np.pi)


def least_deviance(covariance, start, is_correlation, held, value):
    def objective(others):
        return deviance(covariance, np.insert(others, held, value))

    others = np.delete(start, held)
    if objective(others) == INVALID:  # The search then starts from equal correlations.
        others = np.delete(np.where(is_correlation, value, start), held)
    # In these small units the optimizer's first steps stay among the valid matrices.
    with np.errstate(all="ignore"):
        result = optimize.minimize(
            lambda x: objective(others + x / 20), np.zeros(len(others)), tol=1e-3
        )
    return result.fun


def estimates_of(fit):
    return np.append(fit.tidy("ran_pars").estimate, fit.fixef())


@pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_dense_profile_is_at_the_cutoff_at_each_limit(name):
    make, covariance, rows = MODELS[name]
    fit = make().refitML()
    names, start = list(fit.confint(method="Wald").to_frame().index), estimates_of(fit)
    is_correlation = [name.startswith(("cor", "Rho", "Phi")) for name in names]
    for row, limits in fit.confint(rows).to_frame().iterrows():
        for limit in limits:
            least = least_deviance(covariance, start, is_correlation, names.index(row), limit)
            if limit == 0:
                assert least - fit.deviance() < CUTOFF
            else:
                assert least - fit.deviance() == pytest.approx(CUTOFF, abs=2e-3), row


@pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning")
def test_a_profile_that_stays_under_the_cutoff_gives_the_bound(sleep):
    def fit(**options):
        correlation = mf.corExp("~ Days | Subject", **options)
        return mf.gls("Reaction ~ Days", sleep[sleep.Days < 6], correlation=correlation, REML=False)

    with_nugget = fit(nugget=True)
    assert fit().deviance() - with_nugget.deviance() < CUTOFF
    lower, upper = with_nugget.confint("nugget").to_frame().iloc[0]
    assert lower == 0
    assert 0 < upper < 1


def test_the_points_of_a_profile_are_on_the_reported_scale(sleep):
    def fit(**options):
        correlation = mf.corAR1("~ Days | Subject", **options)
        return mf.lmer(
            "Reaction ~ Days + (1 | Subject)", sleep, correlation=correlation, REML=False
        )

    free = fit()
    point = free.profile("Phi").to_frame().iloc[2]
    excess = fit(value=point[".focal"], fixed=True).deviance() - free.deviance()
    assert point[".zeta"] == pytest.approx(-np.sqrt(excess), abs=1e-4)


@pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning")
def test_devfun_takes_theta_and_then_the_residual_parameters():
    devfun = MODELS["crossed"][0]().getME("devfun")
    expected = dense.criterion(crossed([0.7, 1.2, 1, -0.3, 0.4]), X, Y, reml=True)
    assert devfun([0.7, 1.2, -0.3, 0.4]) == pytest.approx(expected)
    with pytest.raises(mf.FitError, match="cannot be computed"):
        devfun([0.7, 1.2, 1.5, 0.4])


def test_a_profile_is_followed_to_where_a_series_has_a_unit_root(sleep):
    def fit():
        correlation = mf.corARMA("~ Days | Subject", p=2, q=1)
        return mf.gls("Reaction ~ Days", sleep, correlation=correlation, REML=False)

    upper = fit().confint("Phi1").to_frame().iloc[0, 1]
    # In the limit the series is a first-order one, with Phi1 - 1 for its Phi, plus a constant.
    first_order = mf.corAR1("~ Days | Subject", value=upper - 1, fixed=True)
    limit = mf.lmer("Reaction ~ Days + (1 | Subject)", sleep, correlation=first_order, REML=False)
    assert limit.deviance() - fit().deviance() == pytest.approx(CUTOFF, abs=2e-3)
