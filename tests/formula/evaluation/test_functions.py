import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf
from mixedformula.formula import build_design, new_design, parse_formula, update_formula
from tests.support import fingerprint

CASES = json.loads(Path(__file__).with_name("functions.json").read_text(encoding="utf-8"))


@pytest.mark.filterwarnings("ignore:.*has no value in:mixedformula.DataWarning")
@pytest.mark.parametrize("case", CASES["matrices"], ids=lambda case: case["right"])
def test_columns_are_rs_and_are_made_again_for_new_rows(case, frame):
    design = build_design(f"y ~ {case['right']} + (1 | g)", frame, contrasts=case["contrasts"])
    assert list(design.names) == case["names"]
    assert_allclose(fingerprint(design.X), case["X"], rtol=1e-9, atol=1e-9)
    restored = pickle.loads(pickle.dumps(design))
    for rows in ([1], [7, 2, 30]):
        new = new_design(restored, frame.iloc[design.rows[rows]], terms=[])
        assert_allclose(new.X, design.X[rows], atol=1e-12)


@pytest.mark.parametrize("case", CASES["rounded"], ids=lambda case: str(case["digits"]))
def test_halves_round_as_in_r(case):
    x = np.array(case["numerators"]) / 10.0 ** (case["digits"] + 1)
    design = build_design(f"round(x, {case['digits']}) ~ (1 | g)", {"x": x, "g": x > 0})
    assert_allclose(design.y, case["rounded"], rtol=1e-13)


@pytest.mark.parametrize("case", CASES["updates"], ids=lambda case: case["new"])
def test_update(case):
    assert update_formula(parse_formula(case["old"]), case["new"]) == case["text"]


def test_update_removes_only_bars_that_are_there():
    old = parse_formula("y ~ x + (x || g) + (1 | h)")
    assert update_formula(old, ". ~ . - (x || g)") == "y ~ x + (1 | h)"
    with pytest.raises(mf.FormulaError, match=r"no term \(x \| g\)"):
        update_formula(old, ". ~ . - (x | g)")


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("poly(x, 2, degree = 3)", "degree twice"),
        ("poly(x, 2, TRUE)", "name degree"),
        ("poly(x, z, class, degree = 90, raw = TRUE)", "10,000 columns"),
        ("I(x - mean(x, trim = 2))", "from 0 to 0.5"),
        ("scale(cbind(x, z), c(1, 2, 3))", "a number for each column"),
        ("C(f, sum, 3)", "at most 2"),
        ("dummy(k, 10)", "name in quotes"),
        ("C(f, c(1, 1, 1))", "constant"),
        ("C(f, c(1, 2))", "each of its 3 levels"),
        ("as.numeric(interaction(x, z))", "drop = TRUE"),
    ],
)
def test_errors(frame, right, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        build_design(f"y ~ {right} + (1 | g)", frame)


def test_factors_with_very_many_combinations_keep_those_that_occur(frame):
    design = build_design("y ~ (1 | interaction(x, z, class, yield))", frame)
    assert design.terms[0].group.n_levels == len(frame)
