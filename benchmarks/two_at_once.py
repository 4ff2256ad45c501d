"""Time two processes that fit at once, with BLAS's default threads and with one thread each.

python -m benchmarks.two_at_once [workload ...]
"""

import argparse
import multiprocessing
import os
import sys
import time
import warnings
from multiprocessing.synchronize import Barrier
from statistics import median

import pandas as pd

import mixedformula as mf
from benchmarks.timing import verdict
from benchmarks.workloads import WORKLOADS

TARGET = 1.5
# Each process fits again and again for at least this long.
SECONDS = 1.5


def fit_repeatedly(
    name: str, data: pd.DataFrame, barrier: Barrier, results: "multiprocessing.Queue[float]"
) -> None:
    """Report the mean time of a fit with its standard errors, once both processes are ready."""
    workload = WORKLOADS[name]
    warnings.simplefilter("ignore")
    mf.glmer("TICKS ~ YEAR + (1 | BROOD)", mf.datasets.load("grouseticks"), "poisson")  # imports
    barrier.wait()
    began, fits = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - began) < SECONDS:
        if workload.family:
            mf.glmer(workload.formula, data, workload.family).vcov()
        else:
            mf.lmer(workload.formula, data).vcov()
        fits += 1
    results.put(elapsed / fits)


def seconds(name: str, data: pd.DataFrame, one_thread: bool) -> float:
    """Return the time of a fit while another process makes the same fit."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        if one_thread:
            os.environ[variable] = "1"
        else:
            os.environ.pop(variable, None)
    context = multiprocessing.get_context("spawn")
    barrier, results = context.Barrier(2), context.Queue()
    arguments = (name, data, barrier, results)
    processes = [context.Process(target=fit_repeatedly, args=arguments) for _ in range(2)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    return median(results.get(timeout=1) for _ in processes)


def main() -> int:
    """Print each ratio; fail if one is above the target."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    missed = []
    for name in parser.parse_args().workloads or WORKLOADS:
        data = WORKLOADS[name].data().astype(dict.fromkeys(WORKLOADS[name].factors.split(), str))
        one, default = seconds(name, data, True), seconds(name, data, False)
        print(f"{name:14}one thread {one:8.4f} s  default {default:8.4f} s  {default / one:.2f}")
        if default > TARGET * one:
            missed.append(name)
    return verdict(missed)


if __name__ == "__main__":
    sys.exit(main())
