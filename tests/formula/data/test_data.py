from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf


def columns(right, data, **options):
    return mf.lFormula(f"y ~ {right} + (1 | g)", data, **options).X


def small(**extra):
    count = len(next(iter(extra.values())))
    return {"y": np.arange(count) ** 2.0, "g": np.arange(count) % 2, **extra}


def test_python_spellings(frame):
    ours = columns("np.log(x) + I(z**2) + C(k) + poly(class, 2, raw=True)", frame)
    theirs = columns("log(x) + I(z^2) + factor(k) + poly(class, 2, raw=TRUE)", frame)
    assert_allclose(ours, theirs)


def test_integers_do_not_overflow():
    big = np.array([100_000, 200_000, 350_000], dtype=np.int32)
    assert columns("0 + p:q", small(p=big, q=big))["p:q"].tolist() == [1e10, 4e10, 1.225e11]


def test_dot_is_every_other_column(frame):
    assert list(columns(". - g", frame[["x", "y", "g", "my var"]])) == [
        "(Intercept)",
        "x",
        "`my var`",
    ]


def test_no_intercept_after_a_bar(frame):
    assert list(mf.lFormula("y ~ (1 | g) - 1", frame).X) == []


def test_order_of_nested_and_crossed_terms(frame):
    def groups(formula):
        return [group for group, _ in mf.lFormula(formula, frame).cnms]

    assert groups("y ~ (1 | g/h/b)") == ["b:h:g", "h:g", "g"]
    assert groups("y ~ (1 | g*h)") == ["g:h", "g", "h"]


def test_combinations_come_from_codes_not_from_joined_labels():
    data = small(a=["x:y", "x", "x:y", "x"], b=["z", "y:z", "z", "y:z"])
    assert mf.lFormula("y ~ (1 | a:b)", data).Z.shape == (4, 2)


def test_text_levels_and_a_categoricals_own_order():
    labels = ["Z", "é", "B", "b", "A", "a", "_z"]
    with pytest.warns(mf.DataWarning, match="'a' and 'A'"):
        assert list(columns("0 + f", small(f=labels))) == [f"f{x}" for x in labels[::-1]]
    own = pd.Categorical(["p", "q", "p"], ["never", "q", "p"])
    assert list(columns("f", small(f=own))) == ["(Intercept)", "fp"]


@pytest.mark.parametrize(
    "values",
    [
        pd.array([1, None, 3, 7], "Int64"),
        pd.array([1, None, 3, 7], "Float32"),
        pd.array([1, None, 3, 7], "int64[pyarrow]"),
        pd.Series([1, None, 3.0, 7], dtype=object),
        [Decimal(1), None, Decimal(3), Decimal(7)],
        pl.Series([1, None, 3, 7]),
        pa.array([1, None, 3, 7]),
    ],
)
def test_kinds_of_numbers(values):
    assert columns("x", small(x=values)).x.tolist() == [1, 3, 7]


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_kinds_of_tables(make):
    data = {
        "y": [True, False, True, None, False, True],
        "t": [True, False, None, True, True, False],
        "f": ["b", "a", "b", "a", "a", "a"],
        "id": [2**60, 2**60 + 1, 2**60, 2**60, 2**60 + 2, 2**60],
    }
    design = mf.lFormula("y ~ t + f + (1 | id)", make(data))
    assert design.X.to_dict("list") == {
        "(Intercept)": [1] * 4,
        "tTRUE": [1, 0, 1, 0],
        "fb": [1, 0, 0, 0],
    }
    assert design.y.to_dict() == {0: 1, 1: 0, 4: 0, 5: 1}
    assert design.Z.shape == (4, 3)


@pytest.mark.parametrize("make", [pl.Series, pa.array, list, lambda x: pd.array(x, "Int64")])
def test_large_ids_with_gaps_never_pass_through_float(make):
    ids = make([2**60, 2**60 + 1, None, 2**60 + 2])
    assert mf.lFormula("y ~ (1 | id)", small(id=ids)).Z.shape == (3, 3)
    assert list(columns("factor(id)", small(id=ids)))[1] == f"factor(id){2**60 + 1}"


def test_arrow_dictionaries_keep_their_order():
    f = pa.DictionaryArray.from_arrays([0, 1, 0], ["z", "a"])
    for values in (f, pd.arrays.ArrowExtensionArray(f)):
        assert list(columns("f", small(f=values))) == ["(Intercept)", "fa"]


def test_dates():
    data = small(day=pd.to_datetime(["2020-01-02", "2020-01-01"] * 2))
    with pytest.raises(mf.DataError, match=r"day holds dates.*unit"):
        columns("day", data)
    assert list(columns("factor(day)", data))[1] == "factor(day)2020-01-02"
    assert mf.lFormula("y ~ (1 | day)", data).Z.toarray()[0].tolist() == [0, 1]


def test_subsets(frame):
    mask = frame.x > 3
    expected = columns("scale(x)", frame)[mask]  # a transformation sees every row
    for subset in (mask, mask.to_numpy(), np.flatnonzero(mask), "keep"):
        pd.testing.assert_frame_equal(
            columns("scale(x)", frame.assign(keep=mask), subset=subset), expected
        )


def test_poly_loses_only_the_rows_that_are_missing(frame):
    assert_allclose(
        columns("poly(xna, 2)", frame), columns("poly(xna, 2)", frame.dropna(subset="xna"))
    )


def test_contrasts_by_label_and_for_x_only(frame):
    matrix = pd.DataFrame({"lin": [1, -1, 0]}, index=["w", "u", "v"])
    design = mf.lFormula("y ~ f + (f | g)", frame, contrasts={"f": matrix})
    assert design.X["flin"].tolist() == frame.f.map(matrix.lin).tolist()
    assert design.cnms == [("g", ["(Intercept)", "fv", "fw"])]


def test_users_functions_and_never_the_callers_variables(frame):
    functions = {"power": lambda x, k: x**k, "upper": lambda f: [label.upper() for label in f]}
    X = columns("power(x, k = 2) + upper(b)", frame, functions=functions)
    assert_allclose(X["power(x, k = 2)"], frame.x**2)
    assert list(X)[2] == "upper(b)B2"
    with pytest.raises(mf.FormulaError, match="no column 'frame'"):
        columns("frame", frame)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ (f || g)", r"diag\("),
        ("y ~ y + x + (1 | g)", "response y"),
        ("y ~ log(x - 2) + (1 | g)", r"log\(x - 2\) has no value in \d+ rows"),
        ("y ~ (1 | g) + (1 | g)", "twice"),
        ("y ~ x + x^2 + (1 | g)", r"I\(x\^2\)"),
        ("y ~ x + 1 | g", "parentheses"),
    ],
)
def test_warnings(frame, formula, message):
    with pytest.warns(mf.MixedFormulaWarning, match=message):
        mf.lFormula(formula, frame)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("yeild", {}, r"Did you mean 'yield'\?\n.*\n {8}\^"),
        ("eval(x)", {}, "knows log, exp.*functions="),
        ("log(x, bass = 2)", {}, "it takes x, base"),
        ("log(f)", {}, "needs numbers"),
        ("poly(k, 3)", {}, "3 distinct values"),
        ("I(x - mean(xna))", {}, "na.rm"),
        ("I(x + c(1, 2))", {}, "different lengths"),
        ("f", {"subset": "t", "contrasts": {"x": "contr.sum"}}, "'x', which is not a factor"),
        ("f", {"contrasts": {"f": "sum"}}, "contr.sum"),
        ("f", {"contrasts": {"f": np.eye(2)}}, "each of its 3 levels"),
        ("factor(0 * x)", {}, r"factor\(0 \* x\) has only one level"),
        ("xna", {"na_action": "fail"}, "xna is missing in 3 rows"),
        ("x", {"na_action": "drop"}, "'omit'"),
        ("x", {"subset": "k"}, "True or False"),
        ("x", {"subset": [-1]}, "positions"),
        ("x", {"weights": "1/x"}, "column's name or an array"),
        ("x", {"weights": "f"}, "must hold numbers"),
        ("x", {"offset": pd.Series(np.ones(120), np.arange(120)[::-1])}, "index"),
    ],
)
def test_errors(frame, right, options, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        columns(right, frame, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((3, 3)), "not a ndarray"),
        ({"y": [1, 2, 3], "g": [1, 2]}, "'g' has 2 values"),
        ({"y": [1, 2], "g": [[1], [2]]}, "neither numbers nor labels"),
        (pl.LazyFrame({"y": [1]}), "collect"),
        (pd.DataFrame({"y": [1, 2], "g": [1, 2]}).set_index("g"), "reset_index"),
    ],
)
def test_unusable_tables(data, message):
    with pytest.raises(mf.DataError, match=message):
        columns("1", data)


def test_numbers_that_numpy_or_pandas_cannot_take_as_they_are():
    y, g = [1.0, 2, 4], [1, 1, 2]
    swapped = {"y": y, "x": np.array([1, 3, 7], ">f8"), "g": np.array(g, ">i4")}
    wide = pl.DataFrame({"y": y, "x": pl.Series([1, 3, 7], dtype=pl.Int128), "g": g})
    for data in (swapped, wide):
        design = mf.lFormula("y ~ x + (1 | g)", data)
        assert (design.X.x.tolist(), design.Z.shape) == ([1, 3, 7], (3, 2))
