"""Time 1,000 replicates of powerSim, beside a loop of lmerTest fits. It needs R with lmerTest.

python -m benchmarks.power
"""

import subprocess
import sys
from functools import partial
from pathlib import Path

import mixedformula as mf
from benchmarks.timing import timed, verdict

REPLICATES = 1000
TARGET = 30


def main() -> int:
    """Print both times and their ratio; fail if that misses the target."""
    fit = mf.lmer("Reaction ~ Days + (Days | Subject)", mf.datasets.load("sleepstudy"))
    ours = timed(partial(fit.powerSim, "Days", nsim=REPLICATES, fixef={"Days": 4}, seed=1), 5)[0]
    one_replicate = float(subprocess.check_output(["Rscript", Path(__file__).with_suffix(".R")]))
    theirs = REPLICATES * one_replicate
    print(
        f"{REPLICATES} replicates: ours {ours:.3f} s, lmerTest {theirs:.1f} s (from 100 fits): "
        f"{theirs / ours:.0f} times, target {TARGET}"
    )
    return verdict(["power"] if theirs < TARGET * ours else [])


if __name__ == "__main__":
    sys.exit(main())
