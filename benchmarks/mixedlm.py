"""Time MixedLM beside statsmodels', from the formula to the standard errors, at 10,000 groups.

python -m benchmarks.mixedlm
"""

import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.api import MixedLM

import mixedformula as mf
from benchmarks.timing import timed, verdict

TARGET = 20
MODELS: dict[str, dict[str, Any]] = {
    "intercepts": {},
    "slopes": {"re_formula": "~x"},
    "nested": {"re_formula": "1", "vc_formula": {"a": "0 + C(a)"}},
}


def fitted(kind: Any, data: pd.DataFrame, options: dict[str, Any]) -> float:
    """Return the log-likelihood, once the standard errors have been computed too."""
    fit = kind.from_formula("y ~ x", data, groups="g", **options).fit()
    return fit.llf + 0 * fit.bse_fe.sum()


def main() -> int:
    """Print each ratio; fail if one misses the target."""
    warnings.simplefilter("ignore")
    rng, row, missed = np.random.default_rng(0), np.arange(100_000), []
    data = pd.DataFrame({"g": row // 10, "a": row // 5 % 2, "x": rng.normal(size=len(row))})
    intercept, slope, nested, noise = rng.normal(size=(4, len(row)))
    data["y"] = intercept[data.g] + (1 + slope[data.g] / 2) * data.x + nested[row // 5] + noise
    for name, options in MODELS.items():
        ours, best = timed(partial(fitted, mf.MixedLM, data, options), 3)
        theirs, other = timed(partial(fitted, MixedLM, data, options))
        print(
            f"{name:12}ours {ours:.3f} s, statsmodels {theirs:.1f} s: {theirs / ours:.0f} times; "
            f"our log-likelihood is higher by {best - other:.1e}",
            flush=True,
        )
        missed += [name] * bool(theirs < TARGET * ours or best < other - 1e-4)
    return verdict(missed)


if __name__ == "__main__":
    sys.exit(main())
