"""Simulate how often the MMRM's 5% tests reject a true hypothesis, when subjects drop out.

python -m benchmarks.mmrm_size [--trials 1000] [--subjects 30 120] [--jobs 1]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import mixedformula as mf

WEEKS, SDS = np.array([2, 4, 8, 12]), np.array([3.0, 3.5, 4.5, 5.0])
COVARIANCE = np.outer(SDS, SDS) * (0.3 + 0.7 * 0.85 ** np.abs(WEEKS[:, None] - WEEKS))
FORMULA = "change ~ baseline + arm * week + us(week | subject)"
LAST_DIFFERENCE = {"armtreated": 1, "armtreated:week12": 1}
# The log odds of leaving after a visit, and their rise for each SD of that visit's response.
LEAVING, LEAVING_PER_SD = -2.4, 1.0
ALPHA = 0.05


def trial(rng: np.random.Generator, subjects: int) -> pd.DataFrame:
    """Return two equal arms that do not differ, whose subjects tend to leave after a high score."""
    baseline = rng.normal(0, 4, subjects)
    noise = rng.multivariate_normal(np.zeros(len(WEEKS)), COVARIANCE, subjects, method="cholesky")
    change = noise - 0.3 * baseline[:, None]
    chance_of_leaving = expit(LEAVING + LEAVING_PER_SD * change[:, :-1] / SDS[:-1])
    leaves = rng.random(chance_of_leaving.shape) < chance_of_leaving
    change[:, 1:][leaves.cumsum(axis=1) > 0] = np.nan
    subject = np.repeat(np.arange(subjects), len(WEEKS))
    columns = {
        "subject": subject,
        "arm": pd.Categorical.from_codes(subject % 2, ["control", "treated"]),
        "week": pd.Categorical(np.tile(WEEKS, subjects)),
        "baseline": baseline[subject],
        "change": (change - 0.3 * WEEKS).ravel(),
    }
    return pd.DataFrame(columns).dropna()


def replicate(seed: int, subjects: int) -> dict[str, bool | float]:
    """Return whether each test rejects in one trial, with its dropout and whether it failed."""
    data = trial(np.random.default_rng([subjects, seed]), subjects)
    outcomes: dict[str, bool | float] = {
        "subjects who miss the last visit": 1 - (data.week == WEEKS[-1]).sum() / subjects
    }
    p_values = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", mf.MixedFormulaWarning)
            fit = mf.mmrm(FORMULA, data)
            for ddf in ("Satterthwaite", "Kenward-Roger"):
                last = fit.contest(LAST_DIFFERENCE, ddf=ddf).to_frame()["Pr(>F)"]
                p_values[f"last visit, {ddf}"] = last.item()
                terms = fit.anova(ddf=ddf).to_frame()["Pr(>F)"]
                p_values[f"arm by visit, {ddf}"] = terms["arm:week"]
    except (mf.MixedFormulaError, mf.MixedFormulaWarning):
        return outcomes | {"trials with an error or a warning": True}
    outcomes["trials with an error or a warning"] = False
    return outcomes | {name: p_value < ALPHA for name, p_value in p_values.items()}


def main() -> None:
    """Print each rate in percent, with its Monte Carlo standard error."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--subjects", type=int, nargs="+", default=[30, 120])
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for subjects in options.subjects:
        tasks = (delayed(replicate)(seed, subjects) for seed in range(options.trials))
        results = 100 * pd.DataFrame(Parallel(options.jobs)(tasks)).astype(float)
        print(f"{subjects} subjects")
        for name, column in results.items():
            print(f"  {name:36}{column.mean():5.1f}% +- {column.sem():.1f} of {column.count()}")


if __name__ == "__main__":
    main()
