"""Run the default study of the variance-component estimators, and draw MSE against conditioning.

python -m benchmarks.components [--figure docs/figures/components.png]
"""

import argparse
import sys

import pandas as pd

from benchmarks.timing import timed, verdict
from mixedformula import components

KAPPAS, REPLICATES = (1, 10, 100, 1000, 10_000), 200


def draw(path: str) -> None:
    """Draw a panel for each anchor."""
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    titles = {
        "min": "Singular values from 1/\u03ba to 1",
        "max": "Singular values from 1 to \u03ba",
    }
    for ax, (anchor, title) in zip(axes, titles.items(), strict=True):
        studies = {
            kappa: components.study(REPLICATES, kappa=kappa, anchor=anchor, n_jobs=-1)
            for kappa in KAPPAS
        }
        table = pd.DataFrame(
            {k: own.groupby("method", sort=False).mse.mean() for k, own in studies.items()}
        )
        for (method, row), marker in zip(table.iterrows(), "o+xsD^v", strict=True):
            ax.loglog(row, marker=marker, fillstyle="none", linewidth=1, label=method)
        ax.set(title=title, xlabel="Condition number of Z, \u03ba", ylabel="Mean squared error")
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=80)


def main() -> int:
    """Print the study's table; fail if it takes over two minutes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure")
    options = parser.parse_args()
    seconds, table = timed(components.study)
    for column in ("bias", "mse"):
        print(table.pivot(index="method", columns="truth", values=column).round(2).to_string())
    print(table.groupby("method", sort=False)[["bias", "mse", "converged"]].mean().round(3))
    print(f"{seconds:.0f} s")
    if options.figure:
        draw(options.figure)
    return verdict(["the study's time"] * (seconds > 120))


if __name__ == "__main__":
    sys.exit(main())
