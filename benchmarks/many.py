"""Time lmer_many on sleepstudy's design, beside loops over lmer and over glmm; and its memory.

python -m benchmarks.many
"""

import sys
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import glmm
import numpy as np
import pandas as pd

import mixedformula as mf
from benchmarks.timing import timed, verdict

RIGHT = "~ Days + (Days | Subject)"


def loop(fit: Callable[[pd.DataFrame], float], data: pd.DataFrame, responses: Any) -> Any:
    """Return each response's log-likelihood."""
    return np.array([fit(data.assign(Reaction=column)) for _, column in responses.items()])


def main() -> int:
    """Print the ratios; fail if one misses its target."""
    warnings.simplefilter("ignore")
    data, missed = mf.datasets.load("sleepstudy").astype({"Subject": str}), []
    fit = mf.lmer(f"Reaction {RIGHT}", data)
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(len(data), 2000)))
    for name, responses in (("like sleepstudy", fit.simulate(2000, 1)), ("pure noise", noise)):
        seconds, many = timed(partial(mf.lmer_many, RIGHT, data, responses), 3)
        table = many.glance()
        print(f"{name}: {seconds:.2f} s for 2,000 responses, {table.singular.mean():.0%} singular")
        peers = {
            "lmer": (lambda own: mf.lmer(f"Reaction {RIGHT}", own).logLik(), 10),
            "glmm": (lambda own: glmm.fit(own, f"Reaction {RIGHT}").loglik, 1),
        }
        for peer, (one, target) in peers.items():
            theirs, values = timed(partial(loop, one, data, responses))
            gaps = table.logLik.to_numpy() - values
            print(
                f"  a loop over {peer}: {theirs:.1f} s, {theirs / seconds:.1f} times; "
                f"our logLik less its own is {gaps.min():.1e} to {gaps.max():.1e}",
                flush=True,
            )
            missed += [f"{peer} on {name}"] * (theirs < target * seconds)
    for count in (2000, 20_000):
        responses = fit.simulate(count, 2)
        tracemalloc.start()
        mf.lmer_many(RIGHT, data, responses)
        peak, own = tracemalloc.get_traced_memory()[1], responses.memory_usage().sum()
        tracemalloc.stop()
        print(
            f"{count:,} responses of {own / 2**20:.0f} MB: the peak is {peak / 2**20:.0f} MB more"
        )
    return verdict(missed)


if __name__ == "__main__":
    sys.exit(main())
