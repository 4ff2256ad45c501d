"""Simulate how often true hypotheses are kept, and true values covered, at the 95% level.

python -m benchmarks.calibration [--replicates 1000] [--subjects 18] [--jobs 1]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import mixedformula as mf

SLOPE, SLOPE_SD, SIGMA = 0.5, 0.6, 1.0
# The bootstrap takes hundreds of fits, so it is run on one replicate in this many.
BOOTSTRAP_EVERY = 5


def study(rng: np.random.Generator, subjects: int) -> pd.DataFrame:
    """Subjects in three arms that do not differ, with 4 to 10 visits and slopes of their own."""
    subject = np.repeat(np.arange(subjects), rng.integers(4, 11, subjects))
    time = rng.uniform(-1.5, 1.5, len(subject))
    covariance = [[1, 0.3 * SLOPE_SD], [0.3 * SLOPE_SD, SLOPE_SD**2]]
    effects = rng.multivariate_normal([0, 0], covariance, subjects)[subject]
    mean = effects[:, 0] + (SLOPE + effects[:, 1]) * time
    columns = {"subject": subject, "time": time, "arm": np.array(list("abc"))[subject % 3]}
    return pd.DataFrame(columns | {"mean": mean, "y": mean + SIGMA * rng.normal(size=len(mean))})


def covers(limits: object, row: str, truth: float) -> bool:
    """Whether a table's interval has the true value."""
    low, high = limits.to_frame().loc[row]
    return low <= truth <= high


def replicate(seed: int, subjects: int) -> dict[str, float]:
    """Return, for each method, whether it was right on one simulated study."""
    warnings.simplefilter("ignore", mf.SingularFitWarning)
    rng, control = np.random.default_rng(seed), mf.LmerControl(n_starts=1)
    data, new = study(rng, subjects), study(rng, 2).assign(subject="new")[:1]
    fit = mf.lmer("y ~ time + arm + (time | subject)", data[1:], control=control)
    found = {
        f"F test of the arms, {ddf}": fit.anova(ddf=ddf).to_frame()["Pr(>F)"]["arm"] > 0.05
        for ddf in ("Satterthwaite", "Kenward-Roger")
    }
    found["likelihood-ratio test of the arms"] = fit.drop1().to_frame()["Pr(Chi)"]["arm"] > 0.05
    found["t test of one arm, CR2"] = fit.summary(vcov="CR2").coefficients.iloc[-1, -1] > 0.05
    found["every pair of arms, Tukey"] = (
        fit.emmeans("arm").pairs().to_frame()["p.value"] > 0.05
    ).all()
    truths = {"time": SLOPE, "sd_time|subject": SLOPE_SD, "sigma": SIGMA}
    limits = fit.confint(list(truths))
    found |= {f"profile interval, {row}": covers(limits, row, x) for row, x in truths.items()}
    found["Wald interval, time"] = covers(fit.confint(method="Wald"), "time", SLOPE)
    for name, row in (("a fitted subject", data[:1]), ("a new subject", new)):
        for interval, truth in (("confidence", "mean"), ("prediction", "y")):
            own = fit.predict(row, allow_new_levels=True, interval=interval)
            found[f"{interval} interval, {name}"] = row[truth].between(own.lwr, own.upr).all()
    if seed % BOOTSTRAP_EVERY == 0:
        table = mf.PBmodcomp(fit, fit.update(". ~ . - arm"), 59, seed=seed).to_frame()
        found["bootstrap test of the arms"] = table["p.value"]["PBtest"] > 0.05
        found["bootstrap interval, time"] = covers(
            fit.confint("time", method="boot", nsim=79, seed=seed), "time", SLOPE
        )
    data = study(rng, subjects)
    data["y"] = rng.poisson(
        np.exp(1 + 0.5 * rng.normal(size=subjects)[data.subject] + SLOPE * data.time)
    )
    counts = mf.glmer("y ~ time + arm + (1 | subject)", data, "poisson")
    found["Poisson: Wald test of the arms"] = counts.anova().to_frame()["Pr(>Chisq)"]["arm"] > 0.05
    found["Poisson: profile interval, time"] = covers(counts.confint("time"), "time", SLOPE)
    return {name: float(right) for name, right in found.items()}


def main() -> None:
    """Print each method's rate, with its Monte Carlo standard error."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--subjects", type=int, default=18)
    options = parser.parse_args()
    results = pd.DataFrame(
        Parallel(options.jobs)(
            delayed(replicate)(k, options.subjects) for k in range(options.replicates)
        )
    )
    for name, column in results.items():
        print(
            f"{name:42}{100 * column.mean():5.1f}% +- {100 * column.sem():.1f} of {column.count()}"
        )


if __name__ == "__main__":
    main()
