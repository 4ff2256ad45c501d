import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import mixedformula as mf
from mixedformula import components as vc

IDS = np.array([0, 1, 2, 1, 2, 2, 0, 1, 2, 2, 1, 2])
M, L = np.bincount(IDS), 3


def problem(seed=0, n=40, truth=(1.0, 0.5, 2.0)):
    rng = np.random.default_rng(seed)
    Z, w = vc.make_design(n, 12, 80, anchor="max", seed=rng) / 8, rng.uniform(0.5, 4, n)
    return Z, w, Z @ rng.normal(0, np.sqrt(truth)[IDS]) + rng.normal(0, w**-0.5)


def by_group(values):
    return [values[k == IDS].mean() for k in range(L)]


def loglik(C, Z, w, y):
    return stats.multivariate_normal.logpdf(y, cov=Z * np.asarray(C)[IDS] @ Z.T + np.diag(1 / w))


def dense_maximum(Z, w, y):
    def objective(C):
        inverse = np.linalg.inv(Z * C[IDS] @ Z.T + np.diag(1 / w))
        slopes = np.diag(Z.T @ inverse @ Z) - (Z.T @ inverse @ y) ** 2
        return -loglik(C, Z, w, y), np.bincount(IDS, slopes) / 2

    return optimize.minimize(objective, np.ones(L), jac=True, bounds=[(0, None)] * L, tol=1e-15)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.coo_matrix])
def test_each_estimator_is_its_formula(form):
    Z, w, y = problem()
    Sigma = np.linalg.inv(Z.T * w @ Z)
    u = Sigma @ Z.T @ (w * y)
    values, Q = np.linalg.eigh(Sigma)
    cut = Q * np.where(values >= 0.05 * values[-1], values, 0) @ Q.T
    lambdas = np.array([1.0, 8.0, 3.0])
    inverse = np.linalg.inv(Z.T * w @ Z + np.diag((lambdas / M)[IDS]))
    shrunk = inverse @ Z.T @ (w * y)
    expected = {
        "naive": by_group(u**2),
        "unbiased": by_group(u**2 - np.diag(Sigma)),
        "cut": by_group(u**2 - np.diag(cut)),
        "ridge": by_group(shrunk**2),
        "ridge_adjusted": by_group(shrunk**2 - np.diag(inverse @ Z.T * w @ Z @ inverse)),
    }
    u_hat, H = vc.est_u_hat(form(Z), w, y)
    u_FR, H_lambda = vc.est_fixedridge_u(form(Z), w, y, IDS, M, lambdas)
    found = {
        "naive": vc.est_mom_naive(u_hat, IDS, L),
        "unbiased": vc.est_mom_unbias(u_hat, vc.diag_of_Hinv(H), IDS, L),
        "cut": vc.est_mom_cut(u_hat, vc.eig_truncate_Sigma((Q, values), 0.05), IDS, L),
        "ridge": vc.est_fixedridge_C(u_FR, IDS, L),
        "ridge_adjusted": vc.est_fixedridge_C_adj(u_FR, H_lambda, H, IDS, L, True),
    }
    table = vc.estimate(form(Z), w, y, IDS, list(expected), tau=0.05, lambda_group=lambdas)
    for name, own in expected.items():
        assert_allclose(found[name], own, rtol=1e-9)
        assert_allclose(table.estimate[table.method == name], own, rtol=1e-9)
    assert_allclose(vc.solve_H(H, Z.T @ (w * y)), u, rtol=1e-9)
    assert_allclose(vc.est_mom_cut(u_hat, Sigma, IDS, L, 0.05), expected["cut"], rtol=1e-9)
    assert_allclose(table.condition, np.linalg.cond(Z * np.sqrt(w)[:, None]))
    R = np.linspace(0.2, 1, len(y))
    sandwich = inverse @ Z.T * (w * R * w) @ Z @ inverse
    adjusted = vc.est_fixedridge_C_adj(
        u_FR, H_lambda, H, IDS, L, False, Z=form(Z), W_hat=w, R_hat=R
    )
    assert_allclose(adjusted, by_group(shrunk**2 - np.diag(sandwich)), rtol=1e-9)


def test_the_corrected_estimator_is_unbiased_when_the_weights_are_exact():
    options = {"F": 4, "T": 10, "m": [3, 6], "C": [0.5, 1], "kappa": 5, "K": None}
    table = vc.study(2000, 1, methods=["unbiased", "naive"], **options).set_index("method")
    assert (abs(table.bias / table.bias_se)["unbiased"] < 3).all()
    assert ((table.bias / table.bias_se)["naive"] > 10).all()


def test_the_cut_falls_to_the_corrected_estimator():
    Z, w, y = problem()
    unbiased = vc.estimate(Z, w, y, IDS, "unbiased").estimate
    excess = [
        vc.estimate(Z, w, y, IDS, "cut", tau=t).estimate - unbiased for t in (0.5, 1e-2, 1e-9)
    ]
    assert (excess[0] > excess[1]).all()
    assert (excess[1] > 1e-4).all()
    assert_allclose(excess[2], 0, atol=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_em_never_lowers_the_likelihood_and_reaches_its_maximum(seed):
    Z, w, y = problem(seed)
    best = dense_maximum(Z, w, y)
    C, course = vc.est_em_ml(Z, w, y, IDS, M, np.ones(L), maxit=4000, full_output=True)
    assert np.diff(course.loglik).min() > -1e-10
    assert_allclose(course.loglik[[0, 3]], [loglik(own, Z, w, y) for own in course.trace[[0, 3]]])
    assert course.converged == (best.x.min() > 1e-3)  # EM crawls toward a tiny variance
    assert loglik(C, Z, w, y) == pytest.approx(-best.fun, abs=1e-7 if course.converged else 1e-2)
    direct = vc.est_ml(Z, w, y, IDS)
    assert loglik(direct, Z, w, y) > -best.fun - 1e-9
    assert_allclose(direct, best.x, rtol=1e-3)


def test_direct_likelihood_reaches_zero_and_takes_more_columns_than_rows():
    Z, w, y = (own[:9] for own in problem(3, truth=(0, 0, 3.0)))
    best = dense_maximum(Z, w, y)
    table = vc.estimate(Z, w, y, IDS, ["ml", "em", "ridge"])
    assert_allclose(table.estimate[:L], best.x, rtol=1e-3)
    assert table.loglik[0] == pytest.approx(-best.fun)
    assert table.estimate[:L].min() == 0


def test_em_that_stops_short_says_so():
    with pytest.warns(mf.ConvergenceWarning, match="after 2 steps"):
        vc.est_em_ml(*problem(), IDS, M, np.ones(L), maxit=2)


@pytest.mark.parametrize("method", ["gcv", "cv"])
def test_tuning_finds_a_minimum_of_the_dense_error(method):
    Z, w, y = problem()
    half, z, grid = Z * np.sqrt(w)[:, None], y * np.sqrt(w), np.logspace(-2, 3, 11)

    def error(lambdas):
        hat = half @ np.linalg.solve(half.T @ half + np.diag((lambdas / M)[IDS]), half.T)
        left = 1 - np.diag(hat)  # with a fold for each row, cross-validation has this closed form
        return np.sum(((z - hat @ z) / (left.mean() if method == "gcv" else left)) ** 2)

    found = vc.tune_lambda(Z, w, y, IDS, method=method, grid=grid, folds=len(y))
    for k, factor in [(k, factor) for k in range(L) for factor in (10**-0.5, 10**0.5)]:
        other = np.where(np.arange(L) == k, (found * factor).clip(grid[0], grid[-1]), found)
        assert error(found) <= error(other) * (1 + 1e-9)
    assert error(found) <= min(error(np.full(L, own)) for own in grid) * (1 + 1e-9)


def test_a_large_sparse_design_gets_a_stochastic_diagonal():
    rng, q = np.random.default_rng(0), 2400
    rows, ids = np.arange(6 * q), np.arange(q) % 2
    Z = sparse.csr_array((np.ones(6 * q), (rows, rows % q))) + 0.3 * sparse.csr_array(
        (np.ones(6 * q), (rows, (rows + 1 + rows // q) % q))
    )
    y = Z @ rng.normal(0, 1.0 + ids) + rng.normal(size=6 * q)
    H = vc.est_u_hat(Z, np.ones(6 * q), y)[1]
    assert sparse.issparse(H)
    exact, probed = np.diag(np.linalg.inv(H.toarray())), vc.diag_of_Hinv(H)
    assert 0 < abs(probed / exact - 1).max() < 0.1
    assert probed.mean() == pytest.approx(exact.mean(), rel=1e-3)
    table = vc.estimate(Z, np.ones(6 * q), y, ids, ["unbiased", "ml", "em"], tol=1e-5)
    assert table.converged.all()
    assert_allclose(table.estimate, [1, 4] * 3, rtol=0.1)


def test_a_ridge_that_had_to_be_added_is_reported():
    Z, w, y = problem()
    Z[:, 5] = Z[:, 4]
    with pytest.warns(mf.RankDeficiencyWarning, match="a ridge of"):
        table = vc.estimate(Z, w, y, IDS, ["naive", "ml"])
    assert (table.ridge > 0).tolist() == [True] * 3 + [False] * 3


@pytest.mark.parametrize(("anchor", "ends"), [("min", (1, 0.01)), ("max", (100, 1))])
@pytest.mark.parametrize(
    ("spacing", "steps"), [("geometric", np.geomspace), ("linear", np.linspace)]
)
def test_designs(anchor, ends, spacing, steps):
    Z = vc.make_design(30, 7, 100, spacing=spacing, anchor=anchor, seed=1)
    assert_allclose(np.linalg.svd(Z, compute_uv=False), steps(*ends, 7))


def test_weights_groups_and_errors():
    P1, P2 = vc.make_factors(3, 4)
    assert vc.make_weights(P1, P2)[2 * 4 + 1] == pytest.approx(3**1.5 * np.exp(0.06))
    noise = vc.make_surrogate(np.ones((200, 200)), 5, seed=0)
    assert_allclose([noise.mean(), noise.var()], [1, 1 / 5], rtol=0.03)
    assert [own.tolist() for own in vc.group_map([{2, 0}, range(3, 5), [1]], 5)] == [
        [0, 2, 0, 1, 1],
        [2, 2, 1],
    ]
    assert vc.mse_by_group([[1, 2], [3, 2]], [1, 1]).tolist() == [2, 1]
    assert vc.mse_average(vc.mse_by_group([2, 4], [1, 1])) == 5


def test_a_study_is_seeded():
    first, again, other = (vc.study(3, seed, m=[2, 4], F=3, T=9) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
    assert len(first) == 7 * 2


Z, W, Y = problem()


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (vc.est_u_hat, (Z, W[1:], Y), "W_hat has 39 values"),
        (vc.est_u_hat, (Z, np.diag(W), Y), "W_hat must be a vector"),
        (vc.est_u_hat, (Z, W - W[0], Y), "W_hat must be positive"),
        (vc.est_u_hat, (Z, W, Y * np.nan), "y has NaN"),
        (vc.est_u_hat, (sparse.csr_array(Z * np.inf), W, Y), "Z has NaN or infinite"),
        (vc.est_u_hat, (Z[:5], W[:5], Y[:5]), r"Z has more columns \(q = 12\)"),
        (vc.group_map, ([[0, 1], [1, 2]], 3), "I_list overlap: effect 1"),
        (vc.group_map, ([[0], [2]], 3), "I_list leave a gap: effect 1"),
        (vc.group_map, ([[1], [2]], 2), r"I_list\[1\] must hold"),
        (vc.estimate, (Z, W, Y, IDS + 1), "group_id leaves a gap"),
        (vc.estimate, (Z, W, Y, IDS, "reml"), "methods must be one of"),
        (vc.est_mom_naive, (np.ones(12), IDS, 2), "group_id must hold whole numbers from 0 to 1"),
        (vc.est_em_ml, (Z, W, Y, IDS, M[::-1], np.ones(3)), "m must be the sizes"),
        (vc.est_fixedridge_u, (Z, W, Y, IDS, M, [1, -1, 1]), "lambda_group must be non-negative"),
        (vc.solve_H, ([[1, 2], [2, 1]], [1, 1]), "H is not positive definite"),
        (vc.solve_H, ([[1, 2], [0, 1]], [1, 1]), "H must be symmetric"),
        (vc.make_weights, (np.ones((2, 3)), np.ones((3, 2))), "P1_hat has shape"),
    ],
)
def test_bad_input_names_the_argument(function, arguments, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        function(*arguments)


@pytest.mark.parametrize("kappa", [1e4, 1e7])
def test_direct_maximum_of_a_badly_conditioned_design(kappa):
    rng, ids = np.random.default_rng(1), np.repeat([0, 1], 10)
    Z = vc.make_design(200, 20, kappa, anchor="max", seed=1)
    y = Z @ rng.normal(0, np.array([0.5, 2.0])[ids]) + rng.normal(size=200)
    found, course = vc.est_ml(Z, np.ones(200), y, ids, full_output=True)

    def deviance(variances):
        left, values, _ = np.linalg.svd(Z * np.sqrt(variances)[ids])
        spreads = 1 + np.pad(values, (0, 180)) ** 2
        return np.log(spreads).sum() + ((y @ left) ** 2 / spreads).sum()

    assert course.converged
    for change in ([1.01, 1], [0.99, 1], [1, 1.01], [1, 0.99]):
        assert deviance(found * change) > deviance(found)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: vc.study(2, seed=-1), "seed"),
        (lambda: vc.make_design(5, 2, 2, seed="a"), "seed"),
        (lambda: vc.group_map(3, 3), "I_list"),
        (lambda: vc.mse_by_group([[1, 2], [1]], [1, 2]), "C_est"),
        (lambda: vc.estimate(np.eye(2), [1, 1], [1, 2], [0, 0], "ml", tol="a"), "tol"),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(call, name):
    with pytest.raises(mf.MixedFormulaError, match=name):
        call()
