"""Show what ten times the data costs, and what importing the package does.

python -m benchmarks.scaling
"""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np
import pandas as pd

import mixedformula as mf
from benchmarks.timing import timed
from benchmarks.workloads import binary, longitudinal

MOST = 12
SLOPES = "y ~ t + x1 + x2 + x3 + x4 + (t | g)"


def nested(pupils: int) -> pd.DataFrame:
    """Five scores for each pupil, 20 pupils in a class, and five classes in a school."""
    rng, row = np.random.default_rng(6), np.arange(5 * pupils)
    data = pd.DataFrame({"pupil": row // 5, "class": row // 100, "school": row // 500})
    data["y"] = sum(rng.normal(size=len(row))[codes] for codes in (row, *data.to_numpy().T))
    return data.assign(x=rng.normal(size=len(row)))


# The data at a multiple of the smaller size, and the fit.
CASES: dict[str, tuple[Callable[[int], pd.DataFrame], Callable[[pd.DataFrame], object]]] = {
    "rows, 200,000 to 2,000,000": (
        lambda times: longitudinal(200_000 * times, 10_000),
        lambda data: mf.lmer(SLOPES, data),
    ),
    "nested groups, 40,000 to 400,000": (
        lambda times: nested(40_000 * times),
        lambda data: mf.lmer("y ~ x + (1 | school) + (1 | class) + (1 | pupil)", data),
    ),
    "binary rows, 50,000 to 500,000": (
        lambda times: binary(50_000 * times, 2500),
        lambda data: mf.glmer("y ~ x1 + x2 + x3 + x4 + (x1 | g)", data, "binomial"),
    ),
}


def cost(fit: Callable[[pd.DataFrame], object], data: pd.DataFrame) -> tuple[float, float]:
    """Return the median seconds of five fits, and the peak megabytes that one allocates."""
    tracemalloc.start()
    fit(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return timed(partial(fit, data), 5)[0], peak / 2**20


def import_seconds(statement: str) -> float:
    """Return what a statement takes in a new process that has NumPy, SciPy and pandas loaded."""
    code = (
        "import numpy, scipy, pandas, time; start = time.perf_counter();"
        f"{statement}; print(time.perf_counter() - start)"
    )
    # As in an installed package, the modules are compiled beforehand.
    with tempfile.TemporaryDirectory() as cache:
        own = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        runs = [subprocess.check_output([sys.executable, "-c", code], env=own) for _ in range(8)]
    return median(map(float, runs[1:]))


def main() -> int:
    """Print the ratios; fail if one is too large."""
    worst = 0.0
    for name, (make, fit) in CASES.items():
        (seconds, memory), (more_seconds, more_memory) = (cost(fit, make(k)) for k in (1, 10))
        worst = max(worst, more_seconds / seconds, more_memory / memory)
        print(
            f"{name:34}{seconds:7.3f} to {more_seconds:6.3f} s (x {more_seconds / seconds:4.1f})"
            f"{memory:6.0f} to {more_memory:4.0f} MB (x {more_memory / memory:4.1f})"
        )
    for statement in ("import mixedformula", "from mixedformula import lmer"):
        print(f"{statement:34}{import_seconds(statement):7.3f} s")
    return int(worst > MOST)


if __name__ == "__main__":
    sys.exit(main())
