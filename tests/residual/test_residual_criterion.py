"""Each residual structure's criterion against a dense likelihood, and its derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf
from tests.residual import dense

pytestmark = pytest.mark.filterwarnings("ignore::mixedformula.MixedFormulaWarning")

DATA = dense.diary()
# The criterion is tested at any point, so the search need not go far.
BRIEF = mf.LmerControl(maxfun=2, n_starts=1)
SPACE = "~ east + north | g"
CORRELATIONS = [
    mf.corAR1("~ t | g"),
    mf.corCAR1("~ v | g"),
    mf.corARMA("~ t | g", p=2, q=2),
    mf.corCompSymm("~ 1 | g"),
    mf.corSymm("~ t | g"),
    mf.corExp(SPACE),
    mf.corExp(SPACE, nugget=True),
    mf.corGaus(SPACE, nugget=True),
    mf.corSpher(SPACE, nugget=True),
]
VARIANCES = [
    (mf.varIdent("~ 1 | t"), lambda p, d: np.append(1, p)[d.t]),
    (mf.varPower("~ v"), lambda p, d: d.v ** p[0]),
    (mf.varExp("~ v | arm"), lambda p, d: np.exp(p[d.arm] * d.v)),
    (mf.varConstPower("~ v | arm"), lambda p, d: p[d.arm] + d.v ** p[2 + d.arm]),
]


def check(fit, residual_covariance):
    """Compare at a random point; `residual_covariance` takes each part's natural parameters."""
    rng = np.random.default_rng(1)
    estimates = fit._estimates
    criterion, position = estimates.whole_criterion(), estimates.position
    size = len(position.chart.units()) + len(position.unbounded)
    position = position.moved(rng.uniform(-0.3, 0.3, size))

    def evaluate(point):
        return criterion.evaluate(point.chart.root, point.unbounded)

    solution = evaluate(position)
    residual, n = solution.residual, fit.nobs()
    R, expected = residual.times(np.eye(n)), residual_covariance(*residual.natural_by_part())
    assert_allclose(R / R[0, 0], expected / expected[0, 0], atol=1e-10)
    root = residual.colour(np.eye(n))
    assert_allclose(root @ root.T, R, atol=1e-10)
    assert_allclose(residual.whiten(root), np.eye(n), atol=1e-9)

    def covariance(point):
        V = criterion.residuals.at(point.unbounded).times(np.eye(n))
        template, effects = point.chart.root @ point.chart.root.T, criterion.effects
        for block, codes in zip(effects.blocks, effects.codes, strict=True):
            z = effects.values[block.place]
            V = V + (codes == codes[:, None]) * (z.T @ template[block.place, block.place] @ z)
        return V

    X, y, V = estimates.design.X, estimates.design.y, covariance(position)
    assert solution.value == pytest.approx(dense.criterion(V, X, y, fit.isREML()), abs=1e-8)

    ends = [(position.moved(step), position.moved(-step)) for step in 1e-5 * np.eye(size)]
    directions = position.chart.directions()
    gradient = np.append(
        np.tensordot(directions, solution.covariance_gradient), solution.unbounded_gradient
    )
    # A chart's axes turn as it moves, which changes nothing to the first order.
    differences = [(evaluate(ahead).value - evaluate(back).value) / 2e-5 for ahead, back in ends]
    assert_allclose(gradient, differences, rtol=1e-5, atol=1e-5)

    a = np.linalg.solve(V, np.column_stack([X, y]))
    P = np.linalg.inv(V) - a @ np.linalg.solve(np.column_stack([X, y]).T @ a, a.T)
    e = a[:, -1] - a[:, :-1] @ np.linalg.solve(X.T @ a[:, :-1], X.T @ a[:, -1])
    moves = np.array([(covariance(ahead) - covariance(back)) @ e / 2e-5 for ahead, back in ends])
    information = estimates.criterion.nu / (e @ y) * moves @ P @ moves.T
    assert_allclose(solution.information(directions), information, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("k", range(len(CORRELATIONS)), ids=map(repr, CORRELATIONS))
def test_each_correlation_with_a_variance_function_weights_and_crossed_effects(k):
    structure, (variance, sds) = CORRELATIONS[k], VARIANCES[k % len(VARIANCES)]
    options = {"weights": "w", "REML": k % 3 > 0, "control": BRIEF}
    formula = "y ~ x + (x | g) + (1 | item)"
    fit = mf.lmer(formula, DATA, correlation=structure, variance=variance, **options)

    def covariance(correlations, variances):
        d = np.asarray(sds(variances, DATA) / np.sqrt(DATA.w))
        C = dense.correlation(structure.name, correlations, DATA) * dense.same(DATA.g)
        return C * d * d[:, None]

    check(fit, covariance)


@pytest.mark.parametrize(
    "random", ["(x | item)", "(1 | g) + (x | item)", "(x | g) + (1 | item) + (1 | t)"]
)
def test_serial_correlation_across_the_levels_of_a_large_factor(random):
    data = dense.diary(subjects=30)
    data["item"] = np.random.default_rng(2).integers(45, size=len(data))
    fit = mf.lmer(f"y ~ x + {random}", data, correlation=mf.corAR1("~ t | g"), control=BRIEF)
    check(fit, lambda phi: dense.correlation("corAR1", phi, data) * dense.same(data.g))


def test_variance_functions_multiply_and_a_fixed_one_has_no_parameter():
    variance = [mf.varExp("~ t", value=0.1, fixed=True), *(pair[0] for pair in VARIANCES[:2])]
    fit = mf.gls("y ~ x", DATA, variance=variance, control=BRIEF)
    assert fit.AIC() / 2 + fit.logLik() == pytest.approx(2 + 1 + 4 + 1)

    def covariance(_, expon, ratios, power):
        assert expon == 0.1
        return (
            np.diag(np.exp(0.1 * DATA.t) * np.append(1, ratios)[DATA.t] * DATA.v ** power[0]) ** 2
        )

    check(fit, covariance)


@pytest.mark.parametrize(
    "name", ["us", "ar1", "ar1h", "cs", "csh", "toep", "toeph", "ad", "adh", "sp_exp"]
)
def test_each_structure_of_mmrm_by_arm(name):
    visit = "v" if name == "sp_exp" else "t"
    fit = mf.mmrm(f"y ~ x + {name}({visit} | arm / g)", DATA, control=BRIEF)

    def covariance(correlations, ratios):
        arms = [dense.correlation(name, part, DATA) for part in correlations.reshape(2, -1)]
        d = np.append(1, ratios)[5 * DATA.arm + DATA.t if len(ratios) > 1 else DATA.arm]
        return np.where(DATA.arm == 0, *arms) * dense.same(DATA.g) * d * d[:, None]

    check(fit, covariance)
