"""Count how often a default fit ends above the best of lme4's optimizers and of many starts.

python -m benchmarks.convergence [--designs 2000] [--save FILE]
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import mixedformula as mf
from benchmarks.hard_designs import hard_design

MATTERS = 1e-4
STARTS = 40


def ours(seed: int) -> dict[str, float]:
    """Return the default fit's criterion and flags, and the best of many starts."""
    formula, data, reml = hard_design(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = mf.lmer(formula, data, REML=reml)
        warned = any(own.category is not mf.SingularFitWarning for own in caught)
        spread = fit.update(control=mf.LmerControl(n_starts=STARTS))
    return {
        "default": fit.deviance(),
        "spread": spread.deviance(),
        "warned": warned,
        "singular": fit.isSingular(),
    }


def study(seeds: range) -> pd.DataFrame:
    """Fit every design here, while R fits them all with lme4."""
    designs = {seed: hard_design(seed) for seed in seeds}
    with tempfile.TemporaryDirectory() as folder:
        models = [(seed, formula, int(reml)) for seed, (formula, _, reml) in designs.items()]
        pd.DataFrame(models, columns=["seed", "formula", "reml"]).to_csv(f"{folder}/models.csv")
        rows = pd.concat([data.assign(seed=seed) for seed, (_, data, _) in designs.items()])
        rows.to_csv(f"{folder}/data.csv", index=False)
        with subprocess.Popen(["Rscript", Path(__file__).with_suffix(".R"), folder]) as process:
            results = pd.DataFrame([ours(seed) for seed in seeds], index=seeds)
        if process.returncode:
            sys.exit("R failed; it needs the lme4 package.")
        lme4 = pd.read_csv(f"{folder}/lme4.csv", index_col="seed")
    default = lme4[lme4.optimizer == "nloptwrap"]
    best = lme4.value.groupby("seed").min()
    return results.assign(lme4_best=best, lme4_default=default.value, lme4_warned=default.warned)


def main() -> int:
    """Print the counts; fail if a fit ends too high, or warns at an optimum."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--save", help="a CSV file for the result on each design")
    options = parser.parse_args()
    results = study(range(options.first, options.first + options.designs))
    if options.save:
        results.to_csv(options.save, index_label="seed")
    best = results[["default", "spread", "lme4_best"]].min(axis=1) + MATTERS
    above, lme4_above = results.default > best, ~(results.lme4_default <= best)
    counts = {
        "designs": len(results),
        "singular at our optimum": results.singular.sum(),
        "ours above the best": above.sum(),
        "ours warned": results.warned.sum(),
        "lme4's default above the best": lme4_above.sum(),
        "  of these, with no warning": (lme4_above & ~results.lme4_warned).sum(),
        "lme4's default warned at the best": (~lme4_above & results.lme4_warned).sum(),
        "all four of lme4's above the best": (~(results.lme4_best <= best)).sum(),
    }
    for name, count in counts.items():
        print(f"{name:36}{count:6}")
    if (failed := above | results.warned).any():
        print(results[failed].to_string())
    return int(failed.any())


if __name__ == "__main__":
    sys.exit(main())
