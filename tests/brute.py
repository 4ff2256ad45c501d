"""Dense, slow and plain calculations to check the package against."""

import numpy as np


def marginal_criterion(X, Z, y, covariance, weights, reml):
    """-2 log-likelihood, profiled over beta and sigma, from the n x n covariance of y."""
    V = np.diag(1 / weights) + Z @ covariance @ Z.T
    information = X.T @ np.linalg.solve(V, X)
    residual = y - X @ np.linalg.solve(information, X.T @ np.linalg.solve(V, y))
    nu = len(y) - reml * X.shape[1]
    variance = residual @ np.linalg.solve(V, residual) / nu
    determinants = np.linalg.slogdet(V)[1] + reml * np.linalg.slogdet(information)[1]
    return determinants + nu * (1 + np.log(2 * np.pi * variance))


def differences(function, point, step=1e-5):
    """Central differences of a function of a vector, along each coordinate."""
    steps = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in steps])
