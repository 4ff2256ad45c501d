"""Residual covariances as dense matrices, written from their definitions, and data to try them."""

import numpy as np
import pandas as pd
from scipy import linalg, signal


def diary(subjects=14, days=5, seed=0):
    """Shuffled rows with missed days, serial noise, subject effects and crossed item effects."""
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(subjects * days), days)
    noise = signal.lfilter([1], [1, -0.5], rng.normal(size=(subjects, days))).ravel()
    data = pd.DataFrame({"g": g, "t": t, "x": rng.normal(size=len(g)), "arm": g % 2})
    data["item"] = rng.integers(6, size=len(g))
    data["east"], data["north"], data["v"], data["w"] = rng.uniform(0.5, 3, (4, len(g)))
    effects = rng.normal(size=subjects)[g] + rng.normal(size=6)[data.item]
    data["y"] = data.x + effects + noise * (1 + 0.2 * t)
    return data.sample(frac=0.9, random_state=seed)


def arma(phi, theta, lags):
    impulse = signal.lfilter([1, *theta], [1, *-np.array(phi)], np.eye(1, 3000)[0])
    covariances = np.array([impulse[: 3000 - k] @ impulse[k:] for k in range(lags.max() + 1)])
    return covariances[lags] / covariances[0]


def general(values, visits):
    matrix = np.zeros((visits.max() + 1,) * 2)
    matrix[np.triu_indices(len(matrix), 1)] = values
    return (matrix + matrix.T + np.eye(len(matrix)))[np.ix_(visits, visits)]


def antedependent(values, visits):
    return np.array([[np.prod(values[min(i, j) : max(i, j)]) for j in visits] for i in visits])


def correlation(name, values, data):
    """The correlations as if all the rows were of one group."""
    t = data.t.to_numpy()
    lags = np.abs(t - t[:, None])
    if name in ("corExp", "corGaus", "corSpher"):
        places = data[["east", "north"]].to_numpy()
        d = np.linalg.norm(places - places[:, None], axis=2) / values[0]
        shapes = {"corExp": np.exp(-d), "corGaus": np.exp(-(d**2))}
        shape = shapes.get(name, np.where(d < 1, 1 - 1.5 * d + 0.5 * d**3, 0))
        return np.where(d == 0, 1, shape * (1 - sum(values[1:])))
    if name in ("corCAR1", "sp_exp"):
        v = data.v.to_numpy()
        return values[0] ** np.abs(v - v[:, None])
    if name == "corARMA":
        return arma(values[:2], values[2:], lags)
    return {
        "ar1": lambda: values[0] ** lags,
        "cs": lambda: np.where(lags == 0, 1, values[0]),
        "us": lambda: general(values, t),
        "toep": lambda: np.append(1, values)[lags],
        "ad": lambda: antedependent(values, t),
    }[{"corAR1": "ar1", "corCompSymm": "cs", "corSymm": "us"}.get(name, name.rstrip("h"))]()


def same(column):
    values = column.to_numpy()
    return values == values[:, None]


def criterion(V, X, y, reml):
    """-2 times the log-likelihood, or the restricted one, at the best beta and scale of V."""
    lower = np.linalg.cholesky(V)
    X, y = (linalg.solve_triangular(lower, part, lower=True) for part in (X, y))
    squares = np.linalg.lstsq(X, y, rcond=None)[1][0]
    nu = len(y) - X.shape[1] if reml else len(y)
    of_fixed = np.linalg.slogdet(X.T @ X)[1] if reml else 0
    of_covariance = 2 * np.log(lower.diagonal()).sum()
    return of_covariance + of_fixed + nu * (1 + np.log(2 * np.pi * squares / nu))


def kenward_roger(covariance, parameters, X, y):
    """The adjusted covariance of beta and each coefficient's df, as SAS defines them."""
    V, steps = covariance(parameters), np.diag(1e-4 * np.maximum(np.abs(parameters), 0.1))
    h, k = steps.diagonal(), range(len(parameters))

    def first(point, i):
        return (covariance(point + steps[i]) - covariance(point - steps[i])) / (2 * h[i])

    dV = [first(parameters, i) for i in k]
    d2V = [
        [
            (first(parameters + steps[j], i) - first(parameters - steps[j], i)) / (2 * h[j])
            for j in k
        ]
        for i in k
    ]
    a = np.linalg.solve(V, X)
    vcov = np.linalg.inv(X.T @ a)
    P = np.linalg.inv(V) - a @ vcov @ a.T
    e = P @ y
    information = [
        [
            np.vdot(P, d2V[i][j])
            - np.vdot(P @ dV[i], dV[j] @ P)
            + e @ (2 * dV[i] @ P @ dV[j] - d2V[i][j]) @ e
            for j in k
        ]
        for i in k
    ]
    W = 2 * np.linalg.inv(information)
    inner = sum(W[i, j] * a.T @ (dV[i] @ P @ dV[j] - d2V[i][j] / 4) @ a for i in k for j in k)
    gradients = np.array([np.diag(vcov @ a.T @ change @ a @ vcov) for change in dV])
    df = 2 * np.diag(vcov) ** 2 / np.diag(gradients.T @ W @ gradients)
    return vcov + 2 * vcov @ inner @ vcov, df
