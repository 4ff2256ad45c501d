"""Time whole fits, from DataFrame to standard errors, beside the peers; one process for each.

python -m benchmarks.race [workload ...] [--engines mixedformula,lme4] [--timeout 150]

It needs Linux, R with lme4 and mlmRev, and the Python packages glmm, mixedlm and gpboost.
"""

import argparse
import importlib
import json
import math
import re
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.workloads import WORKLOADS

OURS = "mixedformula"
# GPBoost is timed on large crossed intercepts, which its iterative solver is made for.
FOR_GPBOOST = ("ratings",)


class Result(NamedTuple):
    """One engine on one workload. After a time-out, time and memory are lower bounds."""

    seconds: float
    criterion: float
    megabytes: float


def fit_here(engine: str, name: str, path: str) -> None:
    """Print the time and criterion of a fit; a quick one is the median of five more."""
    workload = WORKLOADS[name]
    data = pd.read_csv(path).astype(dict.fromkeys(workload.factors.split(), str))
    package = importlib.import_module(engine)
    if engine == OURS:  # its modules load on first use, and the peers' loaded just now
        _ = package.lmer, package.glmer
    warnings.simplefilter("ignore")

    def timed() -> tuple[float, Any]:
        start = time.perf_counter()
        if engine == "glmm":
            fit = package.fit(data, workload.formula, *filter(None, [workload.family]))
        elif engine == "gpboost":
            fit = package.GPModel(group_data=data[workload.factors.split()].to_numpy())
            fit.fit(y=data.y.to_numpy(float), X=np.ones((len(data), 1)))
        elif workload.family:
            family = getattr(package.families, workload.family.title())()
            fit = package.glmer(workload.formula, data, family=family)
        else:
            fit = package.lmer(workload.formula, data)
        if engine == OURS:
            fit.vcov()  # the peers' fits include their standard errors
        return time.perf_counter() - start, fit

    seconds, fit = timed()
    if seconds < 2:
        seconds = median(timed()[0] for _ in range(5))
    if engine == "gpboost":  # its criterion is a random estimate, and never REML's
        return print(json.dumps([seconds, sys.float_info.max]))
    loglik = fit.loglik if engine == "glmm" else fit.logLik()
    print(json.dumps([seconds, -2 * float(getattr(loglik, "value", loglik))]))


def watched(command: list[Any], timeout: float) -> Result | None:
    """Run a command, and read its peak resident memory from outside; None if it fails."""
    peak, started = 0, time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(OSError, TypeError):  # it has just ended
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak = int(re.search(r"VmHWM:\s*(\d+)", status)[1])
            if time.monotonic() - started > timeout:
                process.kill()
                return Result(timeout, math.inf, peak / 1024)
            time.sleep(0.05)
        printed = process.stdout.read().splitlines()
    return None if process.returncode else Result(*json.loads(printed[-1]), peak / 1024)


def race(name: str, engines: list[str], timeout: float) -> dict[str, Result]:
    """Run each engine on one workload, and print a line for each."""
    workload, results = WORKLOADS[name], {}
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/data.csv"
        workload.data().to_csv(path, index=False)
        for engine in engines:
            if engine == "gpboost" and name not in FOR_GPBOOST:
                continue
            command = [sys.executable, "-m", "benchmarks.race", name, "--child", engine, path]
            if engine == "lme4":
                script = Path(__file__).with_suffix(".R")
                command = [
                    "Rscript",
                    script,
                    path,
                    workload.formula,
                    workload.family,
                    workload.factors,
                ]
            result, text = watched(command, timeout), "failed"
            if result is not None:
                results[engine] = result
                end = f"{result.criterion:.12g}" if result.criterion < math.inf else "timed out"
                text = f"{result.seconds:10.4f} s {result.megabytes:7.0f} MB  {end}"
            print(f"{name:14}{engine:13}{text}", flush=True)
    return results


def misses(name: str, results: dict[str, Result]) -> list[str]:
    """Print the ratio to the fastest peer, and return the targets that are missed."""
    ours, workload = results.pop(OURS, None), WORKLOADS[name]
    if ours is None or not results:
        return [f"{name} was not compared"]
    ratio = min(peer.seconds for peer in results.values()) / ours.seconds
    print(f"{name:14}fastest peer / ours = {ratio:.2f}, target {workload.target}", flush=True)
    lme4 = results.get("lme4")
    # A run that was stopped has not reached its peak, so being above it settles nothing.
    stopped = lme4 and lme4.criterion == math.inf
    heavy = "needs a longer --timeout to compare memory" if stopped else "takes more memory"
    failed = {
        "is too slow": ratio < workload.target,
        "ends above a peer": ours.criterion > min(r.criterion for r in results.values()) + 1e-3,
        heavy: lme4 and ours.megabytes > lme4.megabytes,
        "is under 15 times lme4's speed": lme4
        and workload.family
        and lme4.seconds < 15 * ours.seconds,
    }
    return [f"{name} {what}" for what, happened in failed.items() if happened]


def main() -> int:
    """Race the chosen workloads; fail if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--engines", default=f"{OURS},glmm,mixedlm,gpboost,lme4")
    parser.add_argument("--timeout", type=float, default=150)
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        fit_here(options.child[0], options.workloads[0], options.child[1])
        return 0
    missed = []
    for name in options.workloads or WORKLOADS:
        missed += misses(name, race(name, options.engines.split(","), options.timeout))
    print("; ".join(missed) or "every target met")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
