"""Time a trial's MMRM and a diary study beside nlme, and show what ten times the data costs.

python -m benchmarks.residuals [--no-nlme] [--scale 0.1]

It needs R unless nlme is left out. nlme's two fits take minutes.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import mixedformula as mf
from benchmarks.scaling import MOST, cost
from benchmarks.timing import timed, verdict

VISITS, DAYS = 10, 14
# Our criterion may be this far above nlme's before it counts as a worse optimum.
TOLERANCE = 1e-3


def autoregression(rng: np.random.Generator, series: int, length: int, phi: float) -> np.ndarray:
    """Return stationary AR(1) series of variance 1, a row for each."""
    innovations = rng.normal(size=(series, length))
    innovations[:, 1:] *= np.sqrt(1 - phi**2)
    return lfilter([1.0], [1.0, -phi], innovations)


def trial(patients: int) -> pd.DataFrame:
    """Return a trial of two arms and ten visits, with rising SDs, dropouts and missed visits."""
    rng = np.random.default_rng(11)
    patient, visit = np.divmod(np.arange(patients * VISITS), VISITS)
    baseline, region = rng.normal(50, 8, patients), rng.integers(3, size=patients)
    noise = rng.normal(0, 0.6, (patients, 1)) + 0.8 * autoregression(rng, patients, VISITS, 0.6)
    is_treated = patient % 2 == 1
    mean = -0.2 * (baseline[patient] - 50) + 0.5 * region[patient] - 0.3 * visit * is_treated
    data = pd.DataFrame(
        {
            "patient": patient,
            "arm": pd.Categorical(np.where(is_treated, "drug", "control")),
            "region": pd.Categorical(region[patient]),
            "baseline": baseline[patient],
            "visit": pd.Categorical(visit + 1),
            "change": mean + (3 + 0.3 * visit) * noise.ravel(),
        }
    )
    visits_before_dropout = rng.geometric(0.025, patients)
    return data[(visit < visits_before_dropout[patient]) & (rng.random(len(data)) > 0.04)]


def diary(people: int) -> pd.DataFrame:
    """Return two weeks of daily ratings, with random trends, AR(1) residuals and missed days."""
    rng = np.random.default_rng(12)
    person, day = np.divmod(np.arange(people * DAYS), DAYS)
    level, trend = rng.normal([5, 0.1], [1, 0.1], (people, 2))[person].T
    stress = rng.normal(size=len(day))
    mood = level + trend * day - 0.3 * stress + autoregression(rng, people, DAYS, 0.5).ravel()
    data = pd.DataFrame({"person": person, "day": day, "stress": stress, "mood": mood})
    return data[rng.random(len(data)) > 0.15]


def series(length: int) -> pd.DataFrame:
    """Return one regression with AR(1) residuals."""
    rng = np.random.default_rng(13)
    x = rng.normal(size=length)
    y = 1 + 0.5 * x + autoregression(rng, 1, length, 0.7)[0]
    return pd.DataFrame({"time": np.arange(length), "x": x, "y": y})


class Study(NamedTuple):
    """A simulated study at its usual size, and how many times as fast as nlme its fit should be."""

    simulate: Callable[[int], pd.DataFrame]
    size: int
    unit: str
    fit: Callable[[pd.DataFrame], mf.LmerMod]
    target: float | None


STUDIES = {
    "trial": Study(
        trial,
        1000,
        "patients",
        partial(mf.mmrm, "change ~ region + baseline + arm * visit + us(visit | patient)"),
        300,
    ),
    "diary": Study(
        diary,
        10_000,
        "people",
        partial(
            mf.lmer, "mood ~ stress + day + (day | person)", correlation=mf.corAR1("~ day | person")
        ),
        50,
    ),
    # nlme would make a dense matrix of the whole series, so it is not asked.
    "series": Study(
        series, 100_000, "times", partial(mf.gls, "y ~ x", correlation=mf.corAR1("~ time")), None
    ),
}


def by_nlme(name: str, data: pd.DataFrame) -> tuple[float, float]:
    """Return the seconds of one fit of a study by nlme, and its REML criterion."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := f"{folder}/data.csv", index=False)
        printed = subprocess.check_output(["Rscript", Path(__file__).with_suffix(".R"), name, path])
    seconds, criterion = map(float, printed.split())
    return seconds, criterion


def race(name: str, size: int) -> list[str]:
    """Print our time and criterion beside nlme's, and return the targets that were missed."""
    study = STUDIES[name]
    data = study.simulate(size)
    ours, fit = timed(partial(study.fit, data), 5)
    theirs, criterion = by_nlme(name, data)
    print(
        f"{name}, {len(data):,} rows: ours {ours:.3f} s, nlme {theirs:.1f} s: "
        f"{theirs / ours:.0f} times, target {study.target}; "
        f"REML criteria {fit.REMLcrit():.4f} and {criterion:.4f}"
    )
    missed = []
    if study.target is not None and theirs < study.target * ours:
        missed.append(f"the speed of {name}")
    if fit.REMLcrit() > criterion + TOLERANCE:
        missed.append(f"the optimum of {name}")
    return missed


def growth(name: str, size: int) -> list[str]:
    """Print the time and memory at a size and at ten times it, and return any missed target."""
    study = STUDIES[name]
    study.fit(study.simulate(size))  # so that no import counts as the fit's memory
    seconds, memory = cost(study.fit, study.simulate(size))
    more_seconds, more_memory = cost(study.fit, study.simulate(10 * size))
    in_time, in_memory = more_seconds / seconds, more_memory / memory
    print(
        f"{name}, {size:,} to {10 * size:,} {study.unit}: "
        f"{seconds:.3f} to {more_seconds:.3f} s (x {in_time:.1f}), "
        f"{memory:.0f} to {more_memory:.0f} MB (x {in_memory:.1f})"
    )
    return [f"the growth of {name}"] if max(in_time, in_memory) > MOST else []


def main() -> int:
    """Print the comparisons; fail if one misses its target."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-nlme", action="store_true", help="leave out the fits by nlme")
    parser.add_argument(
        "--scale", type=float, default=1.0, help="multiply the sizes; the targets are for 1"
    )
    arguments = parser.parse_args()
    missed = []
    for name, study in STUDIES.items():
        size = round(arguments.scale * study.size)
        missed += growth(name, size)
        if study.target is not None and not arguments.no_nlme:
            missed += race(name, size)
    return verdict(missed)


if __name__ == "__main__":
    sys.exit(main())
