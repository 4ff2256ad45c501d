"""Time nlmer beside nlme, on Theoph and on a simulated study of 2,000 subjects. It needs R.

python -m benchmarks.nonlinear
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mixedformula as mf
from benchmarks.timing import timed, verdict

START = {"lKe": -2.5, "lKa": 0.5, "lCl": -3}


def study(subjects: int) -> pd.DataFrame:
    """Ten concentrations for each subject after one oral dose, much as in Theoph."""
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(subjects), 10)
    time = np.tile([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24], subjects)
    logs = rng.multivariate_normal([0.45, -3.2], [[0.3, 0.03], [0.03, 0.03]], subjects)
    (ka, clearance), ke = np.exp(logs[subject].T), np.exp(-2.45)
    dose = rng.uniform(3, 6, subjects)[subject]
    mean = dose * ke * ka / clearance / (ka - ke) * (np.exp(-ke * time) - np.exp(-ka * time))
    columns = {"Subject": subject, "Dose": dose, "Time": time}
    return pd.DataFrame(columns | {"conc": mean + 0.7 * rng.normal(size=len(time))})


def main() -> int:
    """Print each ratio; fail if nlme is faster."""
    theoph = pd.read_csv(Path(__file__).parents[1] / "tests" / "reference" / "Theoph.csv")
    missed = []
    for name, data, bar in (("Theoph", theoph, "||"), ("2,000 subjects", study(2000), "|")):
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := f"{folder}/data.csv", index=False)
            structure = "pdDiag" if bar == "||" else "pdLogChol"
            printed = subprocess.check_output(
                ["Rscript", Path(__file__).with_suffix(".R"), path, structure]
            )
        theirs, criterion = map(float, printed.split())
        print(f"{name:16}{'nlme':16}{theirs:7.3f} s  {criterion:.3f}")
        formula = f"conc ~ SSfol(Dose, Time, lKe, lKa, lCl) ~ (lKa + lCl {bar} Subject)"
        for method in ("lindstrom-bates", "laplace"):
            ours, fit = timed(partial(mf.nlmer, formula, data, start=START, method=method), 5)
            print(f"{name:16}{method:16}{ours:7.3f} s  {fit.deviance():.3f}  x {theirs / ours:.1f}")
            missed += [f"{name} by {method}"] * (ours > theirs)
    return verdict(missed)


if __name__ == "__main__":
    sys.exit(main())
