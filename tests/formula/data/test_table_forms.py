"""The same table gives the same model, whichever library holds it."""

import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mixedformula as mf

ROWS = 48
BERLIN = ZoneInfo("Europe/Berlin")
# Each kind of column: its Arrow type, and its value for k = 0, 1, 2, ...
NUMBERS = {
    "float64": (pa.float64(), lambda k: k / 7),
    "float32": (pa.float32(), lambda k: np.float32(k / 10)),
    "int8": (pa.int8(), lambda k: 100 - 30 * k),
    "uint32": (pa.uint32(), lambda k: k * k),
    "decimal": (pa.decimal128(6, 2), lambda k: Decimal(k) / 4),
}
LABELS = {
    "text": (pa.string(), lambda k: "bCaéZd"[k]),
    "large text": (pa.large_string(), lambda k: f"site {6 - k}"),
    "long ids": (pa.int64(), lambda k: 2**60 + k),
    "long decimal ids": (pa.decimal128(30, 0), lambda k: Decimal(10**20 + k)),
    "float32": (pa.float32(), lambda k: np.float32(k / 10)),
    "dates": (pa.date32(), lambda k: datetime.date(2024, 3, 9 - k)),
    "times": (pa.timestamp("ms"), lambda k: datetime.datetime(2024, 3, 1, 4 * k)),
    "zoned times": (
        pa.timestamp("us", "Europe/Berlin"),
        lambda k: datetime.datetime(2024, 10, 24 + k, tzinfo=BERLIN),
    ),
    "durations": (pa.duration("us"), lambda k: datetime.timedelta(days=7 + k)),
}
NULLABLE = {pa.int8(): pd.Int8Dtype(), pa.uint32(): pd.UInt32Dtype(), pa.int64(): pd.Int64Dtype()}


def forms_of(columns, types):
    arrow = pa.table({name: pa.array(columns[name], types[name]) for name in columns})
    in_chunks = pa.concat_tables([arrow.slice(0, 5), arrow.slice(5)])
    return {
        "dict": columns,
        "pandas": arrow.to_pandas(types_mapper=NULLABLE.get),
        "Arrow-backed pandas": arrow.to_pandas(types_mapper=pd.ArrowDtype),
        "polars": pl.from_arrow(arrow),
        "pyarrow": in_chunks,
    }


def table(number, factor, group, gaps, seed):
    """The forms of one table, and the same in plain doubles and codes with its complete rows."""
    random, rows = np.random.default_rng(seed), np.arange(ROWS)
    k = {"x": random.permutation(rows % 5), "f": rows // 6 % 3, "g": rows % 6, "t": rows // 24}
    kinds = {"x": NUMBERS[number], "f": LABELS[factor], "g": LABELS[group], "t": (pa.bool_(), bool)}
    y = 3.0 * k["g"] + k["x"] + k["f"] + random.normal(size=ROWS)
    columns = {name: [kinds[name][1](int(j)) for j in k[name]] for name in k}
    plain = pd.DataFrame(k | {"y": y, "x": list(map(float, columns["x"]))})
    for name, row in gaps:
        columns[name][row] = None
    types = {name: kind for name, (kind, _) in kinds.items()} | {"y": pa.float64()}
    return forms_of(columns | {"y": y.tolist()}, types), plain.drop([row for _, row in gaps])


tables = st.tuples(
    st.sampled_from(list(NUMBERS)),
    st.sampled_from(list(LABELS)),
    st.sampled_from(list(LABELS)),
    st.lists(st.tuples(st.sampled_from("xfgt"), st.integers(0, ROWS - 1)), max_size=4),
    st.integers(0, 99),
)
EVERY_GAP = [("x", 0), ("f", 7), ("g", 14), ("t", 21)]


@settings(max_examples=10)
@given(tables)
@example(("int8", "zoned times", "long ids", EVERY_GAP, 0))
@example(("decimal", "float32", "zoned times", EVERY_GAP, 0))
@example(("float32", "dates", "long decimal ids", EVERY_GAP, 0))
def test_every_form_gives_one_fit_that_predicts_the_others_and_loads(tmp_path_factory, drawn):
    forms, plain = table(*drawn)
    formula, path = "y ~ x + factor(f) + t + (1 | g)", tmp_path_factory.mktemp("fits") / "fit.mf"
    reference, names = mf.lmer(formula, plain), set()
    expected = reference.fitted().reindex(range(ROWS))
    for form, data in forms.items():
        fit = mf.lmer(formula, data)
        assert_allclose(fit.REMLcrit(), reference.REMLcrit(), atol=1e-7, err_msg=form)
        names.add(tuple(fit.fixef().index))
        fit.save(path)
        loaded = mf.load(path)
        for other, newdata in forms.items():
            for model in (fit, loaded):
                assert_allclose(model.predict(newdata), expected, atol=1e-5, err_msg=(form, other))
    assert len(names) == 1


@pytest.mark.parametrize(
    ("number", "factor", "group"),
    [
        ("int8", "text", "long ids"),
        ("decimal", "float32", "zoned times"),
        ("float32", "dates", "large text"),
    ],
)
def test_mixedlm_reads_every_form_alike(number, factor, group):
    forms, plain = table(number, factor, group, EVERY_GAP, 1)
    # In pandas a Decimal is an object, and statsmodels takes a column of objects for a factor.
    if number == "decimal":
        del forms["pandas"]
    reference = mf.lmer("y ~ x + factor(f) + t + (1 | g)", plain)
    expected = reference.predict(re_form="~0")
    for form, data in forms.items():
        result = mf.MixedLM.from_formula("y ~ x + C(f) + t", data, groups="g", missing="drop").fit()
        assert_allclose(result.llf, reference.logLik(), atol=1e-6, err_msg=form)
        for other, newdata in forms.items():
            predicted = result.predict(newdata)[plain.index]
            assert_allclose(predicted, expected, atol=1e-5, err_msg=(form, other))
