"""A rough fit of the fixed effects alone, as the start of a generalized fit."""

import numpy as np

from mixedformula._types import Floats
from mixedformula.engine.likelihood import Likelihood
from mixedformula.engine.pirls import NoModeError

# Few enough that separated data leave the coefficients moderate.
_STEPS, _HALVINGS = 5, 20


def fit_glm(
    likelihood: Likelihood, X: Floats, offset: Floats | float, guess: Floats, phi: float
) -> tuple[Floats, Floats]:
    """Coefficients and their linear predictor, which is inside the family's range."""

    def nearest(weights: Floats, weighted_target: Floats) -> Floats:
        return np.linalg.lstsq(X.T * weights @ X, weighted_target @ X, rcond=1e-13)[0]

    weights = likelihood.at(guess, phi).expected
    level = likelihood.link.of(
        np.average(likelihood.first_means(), weights=likelihood.weights, keepdims=True)
    )
    # Near the data, or else one mean for every row; an offset may need room on either side.
    room = np.ptp(offset)
    starts = [
        nearest(weights, weights * (target - offset))
        for target in (guess, level, level - room, level + room)
    ]
    values = np.array(
        [
            likelihood.at(X @ beta + offset, phi).deviance.sum()
            for beta in starts[: 4 if room else 2]
        ]
    )
    if not np.isfinite(values).any():
        raise NoModeError
    beta = starts[int(np.nanargmin(values))]
    rows = likelihood.at(X @ beta + offset, phi)
    for _ in range(_STEPS):
        step, before = nearest(rows.expected, rows.score), rows.deviance.sum()
        if rows.score @ (X @ step) < 1e-3 * before:
            break
        for halvings in range(_HALVINGS):
            trial = likelihood.at(X @ (beta + step / 2**halvings) + offset, phi)
            if trial.deviance.sum() < before:
                beta, rows = beta + step / 2**halvings, trial
                break
    return beta, X @ beta + offset
