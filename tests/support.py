"""R's answers, and the data that they belong to."""

import json
import os
import re
from difflib import unified_diff
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

REFERENCE = Path(os.environ.get("MIXEDFORMULA_REFERENCE", Path(__file__).parent / "reference"))
MARKUP = ["<b>x</b>", "a|b", "50% & $x_1$"]


@cache
def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text(encoding="utf-8"))


def design_data():
    levels = pd.CategoricalDtype(["lo", "mid", "hi", "top", "peak"], ordered=True)
    return pd.read_csv(REFERENCE / "design.csv", dtype={"o": levels})


def fingerprint(matrix):
    """One number for each column, which any change of a cell or of the rows' order alters."""
    return np.cos(np.arange(1, matrix.shape[0] + 1)) @ matrix


def without_notes(result):
    """The text, less the lines that name the arguments and those that we word our own way."""
    skipped = re.compile(r" *(Data|Weights|Offset): |boundary|NOTE: ")
    return "\n".join(line for line in str(result).split("\n") if not skipped.match(line))


def assert_same_text(ours, theirs, units=1, rtol=0):
    """R's layout to the column, and each number to some units in its last place, or to `rtol`."""
    ours, theirs = ("\n".join(x.rstrip() for x in t).strip() for t in (ours.split("\n"), theirs))
    assert re.sub(r"\d", "0", ours) == re.sub(r"\d", "0", theirs), "\n".join(
        unified_diff(*(t.split("\n") for t in (theirs, ours)), n=0)
    )
    number = re.compile(r"\d+(?:\.(\d+))?(?:e([+-]\d+))?")
    for got, want in zip(number.finditer(ours), number.finditer(theirs), strict=True):
        unit = 10.0 ** (int(want[2] or 0) - len(want[1] or "")) if want[1] or want[2] else 0
        assert abs(float(got[0]) - float(want[0])) <= max(
            1.01 * units * unit, rtol * float(want[0]) * (unit > 0)
        ), (got[0], want[0])
