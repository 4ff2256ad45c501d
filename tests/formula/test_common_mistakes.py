"""Models that run, but may not be the ones that were meant."""

import io

import numpy as np
import pandas as pd
import pytest

import mixedformula as mf


@pytest.fixture
def trial(sleep):
    """An arm that has been through a Stata file, and days in bins."""
    file = io.BytesIO()
    arm = pd.Categorical(np.where(sleep.Subject.cat.codes % 2, "treated", "control"))
    pd.DataFrame({"arm": arm}).to_stata(file, write_index=False)
    file.seek(0)
    return sleep.assign(arm=pd.read_stata(file).arm, week=pd.qcut(sleep.Days, 3))


@pytest.mark.parametrize(
    "right",
    ["arm", "week", "factor(arm)", "C(arm)", "Days * arm", "(week | Subject)", "bins(Days)"],
)
def test_an_order_from_pandas_is_pointed_out_once(trial, right):
    functions = {"bins": lambda x: pd.cut(x, [-1, 3, 6, 9])}
    with pytest.warns(mf.DataWarning, match="as_unordered") as seen:
        mf.lFormula(f"Reaction ~ {right} + (1 | Days)", trial, functions=functions)
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("right", "contrasts", "column"),
    [
        ("ordered(arm)", None, "ordered(arm).L"),
        ("factor(arm, ordered = TRUE)", None, "factor(arm, ordered = TRUE).L"),
        ("factor(arm, ordered = FALSE)", None, "factor(arm, ordered = FALSE)treated"),
        ("C(arm, poly)", None, "C(arm, poly).L"),
        ("arm", {"arm": "contr.poly"}, "arm.L"),
        ("arm", {"arm": "contr.sum"}, "arm1"),
        ("0 + arm", None, "armtreated"),
        ("cut(Days, 2, ordered_result = TRUE)", None, "cut(Days, 2, ordered_result = TRUE).L"),
        ("Days + (1 | week)", None, "Days"),
    ],
)
def test_an_order_that_was_chosen_or_is_harmless_is_not(trial, right, contrasts, column):
    design = mf.lFormula(f"Reaction ~ {right} + (1 | Subject)", trial, contrasts=contrasts)
    assert design.X.columns[-1] == column


def test_the_ordered_factors_of_r_are_not():
    cake, formula = mf.datasets.load("cake"), "angle ~ temperature + (1 | replicate)"
    assert mf.lFormula(formula, cake).X.shape[1] == 6
    assert mf.lFormula(formula, cake, subset=cake.temp < 190).X.shape[1] == 2


@pytest.mark.parametrize(
    ("term", "likely"),
    [
        ("ar1(Days | Subject)", "ar1(0 + factor(Days) | Subject)"),
        ("ar1(0 + Days | Subject)", "ar1(0 + factor(Days) | Subject)"),
        ("ar1(factor(Days) | Subject)", "ar1(0 + factor(Days) | Subject)"),
        ("ar1(Days | Subject, hom = FALSE)", "ar1(0 + factor(Days) | Subject, hom = FALSE)"),
    ],
)
def test_ar1_needs_a_column_for_each_time(sleep, term, likely):
    with pytest.warns(mf.MixedFormulaWarning) as seen:
        mf.lFormula(f"Reaction ~ {term}", sleep)
    assert str(seen[0].message).endswith(f"write {likely}.")
    assert len(mf.lFormula(f"Reaction ~ {likely}", sleep).cnms[0][1]) == 10
