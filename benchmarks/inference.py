"""Time inference: beside lme4, and beside the fit that it follows. It needs R with mlmRev.

python -m benchmarks.inference
"""

import resource
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from statistics import median

import mixedformula as mf
from benchmarks.timing import timed, verdict
from benchmarks.workloads import WORKLOADS


def fit_and_summary(name: str, repeats: int, **options: str) -> tuple[float, float]:
    """Return the median seconds of a workload's fit, and of the summary that follows it."""
    workload = WORKLOADS[name]
    data = workload.data().astype(dict.fromkeys(workload.factors.split(), str))
    function = partial(mf.glmer, family=workload.family) if workload.family else mf.lmer
    fits, summaries = [], []
    for _ in range(repeats):
        seconds, fit = timed(partial(function, workload.formula, data))
        fits.append(seconds)
        summaries.append(timed(partial(fit.summary, **options))[0])
    return median(fits), median(summaries)


def main() -> int:
    """Print each figure; fail if one misses its target."""
    warnings.simplefilter("ignore", mf.MixedFormulaWarning)
    seconds = fit_and_summary("insteval", 1, ddf="Kenward-Roger")[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"Kenward-Roger on insteval: {seconds:.2f} s, and the process peaks at {peak:.0f} MB")
    missed = ["Kenward-Roger's memory"] * (peak > 2000)
    for name, workload in WORKLOADS.items():
        options = {} if workload.family else {"ddf": "Satterthwaite"}
        fit, summary = fit_and_summary(name, 1 if name == "ratings" else 5, **options)
        what = "the Hessian" if workload.family else "Satterthwaite"
        print(f"{name:14}fit {fit:8.4f} s; a summary with {what} adds {summary / fit:.2f} of that")
        missed += [f"Satterthwaite on {name}"] * (summary > fit and not workload.family)
    fit = mf.lmer(WORKLOADS["sleepstudy"].formula, mf.datasets.load("sleepstudy"))
    calls = {"profile": fit.confint, "bootstrap": partial(fit.bootMer, type(fit).fixef, 1000, 1)}
    theirs = subprocess.check_output(["Rscript", Path(__file__).with_suffix(".R")]).split()
    for (name, call), lme4 in zip(calls.items(), map(float, theirs), strict=True):
        ours = timed(call, 3)[0]
        print(f"{name:14}ours {ours:.2f} s, lme4 {lme4:.2f} s: {lme4 / ours:.1f} times, target 5")
        missed += [name] * (lme4 < 5 * ours)
    return verdict(missed)


if __name__ == "__main__":
    sys.exit(main())
