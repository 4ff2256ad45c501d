"""Count how often a default fit ends above lme4's default, and above the best optimum known.

python -m benchmarks.convergence [kind ...] [--designs 100] [--first 1000] [--save FILE]

The best optimum is the least of two of lme4's optimizers and of many starts of ours. lme4 1.1 has
no structured terms, so for those its method stands in: BOBYQA, from the identity.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mixedformula as mf
from benchmarks.design_kinds import HELD_OUT, KINDS, Case, make_case

MATTERS = 1e-4
STARTS = 24


def fit_case(case: Case, start: Any = None, **options: Any) -> Any:
    """Fit a case, with options for the control."""
    if case.family:
        return mf.glmer(case.formula, case.data, case.family, control=mf.GlmerControl(**options))
    weights, control = "w" if "w" in case.data else None, mf.LmerControl(**options)
    return mf.lmer(
        case.formula, case.data, REML=case.reml, weights=weights, start=start, control=control
    )


def is_structured(case: Case) -> bool:
    """Return whether a case has a term that lme4 1.1 lacks."""
    return bool(re.search(r"\b(ar1|cs|diag)\(", case.formula))


def ours(case: Case) -> dict[str, float]:
    """Return the criteria of the default fit, of one start and of many; or none if refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit_case(case, n_starts=1, maxfun=1)
        except mf.DataError:  # as many effects as rows, which lme4 refuses too
            return {}
        results = {}
        for name, starts in (("one_start", 1), ("many_starts", STARTS), ("default", None)):
            caught.clear()
            began, fit = time.process_time(), fit_case(case, n_starts=starts)
            results |= {name: -2 * fit.logLik(), f"{name}_seconds": time.process_time() - began}
        results["warned"] = any(one.category is mf.ConvergenceWarning for one in caught)
        if is_structured(case):
            names = fit.getME("theta").index
            identity = np.where(names.str.endswith(".rho"), 0.0, 1.0)
            bobyqa = fit_case(case, identity, optimizer="bobyqa", n_starts=1)
            results["lme4_default"] = -2 * bobyqa.logLik()
    return results


def study(kind: str, seeds: range) -> pd.DataFrame:
    """Fit every design of a kind here, while R fits them with lme4."""
    cases = {seed: make_case(kind, seed) for seed in seeds}
    if is_structured(cases[seeds[0]]):
        return pd.DataFrame([ours(case) for case in cases.values()], seeds).dropna(subset="default")
    with tempfile.TemporaryDirectory() as folder:
        models = [(seed, c.formula, int(c.reml), c.family) for seed, c in cases.items()]
        columns = ["seed", "formula", "reml", "family"]
        pd.DataFrame(models, columns=columns).to_csv(f"{folder}/models.csv")
        for seed, case in cases.items():
            case.data.to_csv(f"{folder}/{seed}.csv", index=False)
        with subprocess.Popen(["Rscript", Path(__file__).with_suffix(".R"), folder]) as process:
            results = pd.DataFrame([ours(case) for case in cases.values()], seeds)
        if process.returncode:
            sys.exit("R failed; it needs the lme4 package.")
        return results.join(pd.read_csv(f"{folder}/lme4.csv", index_col=0)).dropna(subset="default")


def counts(results: pd.DataFrame) -> dict[str, float]:
    """Return one kind's row of the table."""
    ends = ["default", "one_start", "many_starts", "lme4_default", "lme4_bobyqa"]
    best = results.reindex(columns=ends).min(axis=1) + MATTERS
    return {
        "designs": len(results),
        "above lme4": (results.default > results.lme4_default + MATTERS).sum(),
        "above best": (results.default > best).sum(),
        "warned": results.warned.sum(),
        "one start above best": (results.one_start > best).sum(),
        "lme4 above best": (~(results.lme4_default <= best)).sum(),
        "one start, ms": round(1e3 * results.one_start_seconds.median()),
        "default, ms": round(1e3 * results.default_seconds.median()),
    }


def main() -> int:
    """Print the counts; fail if a fit ends above lme4's default."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help=f"of {', '.join(KINDS)}; by default the held-out")
    parser.add_argument("--designs", type=int, default=100, help="of each kind")
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--save", help="a CSV file for the result on each design")
    options = parser.parse_args()
    seeds, results = range(options.first, options.first + options.designs), {}
    for kind in options.kinds or [kind.__name__ for kind in HELD_OUT]:
        results[kind] = study(kind, seeds)
        if options.save:
            pd.concat(results, names=["kind", "seed"]).to_csv(options.save)
    table = pd.DataFrame({kind: counts(result) for kind, result in results.items()}).T
    print(table.astype(np.int64).to_string())
    return int(table["above lme4"].any())


if __name__ == "__main__":
    sys.exit(main())
