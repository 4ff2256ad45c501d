"""What `save` writes, `load` opens: for any type of column, index or argument."""

import datetime
import enum
import json
import uuid
import warnings
import zipfile
from decimal import Decimal
from fractions import Fraction

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf

LEVEL = np.arange(24) % 4
BASE = {"y": np.cos(np.arange(24)) + LEVEL + np.arange(24) // 4, "g": np.arange(24) // 4}
NUMBERS, LETTERS = [10, 2, 33, 4], ["b", "a", "D", "c"]
DAYS = pd.date_range("2020-01-01", periods=4, freq="400D")
Colour = enum.Enum("Colour", dict(zip("WXYZ", LETTERS, strict=True)), type=str)


def objects(values):
    return pd.Series(np.fromiter(values, dtype=object), dtype=object)


def arrow_arrays():
    plain = [pa.int8(), pa.uint64(), pa.float32(), pa.decimal128(20, 2), pa.date32()]
    plain += [pa.duration("s"), pa.timestamp("s", "+05:30"), pa.time32("s"), pa.time64("us")]
    found = {str(kind): pa.array(NUMBERS, kind) for kind in plain}
    texts = [pa.string(), pa.large_string(), pa.binary(), pa.binary(1)]
    found |= {str(kind): pa.array(LETTERS, kind) for kind in texts}
    return found | {
        "half": pa.array(np.array(NUMBERS, "f2"), mask=np.arange(4) == 1),
        "bool": pa.array([True, None, False, True]),
        "null": pa.nulls(4),
        "dictionary": pa.array(LETTERS).dictionary_encode(),
        "list": pa.array([[k] for k in NUMBERS]),
        "struct": pa.array([{"a": k} for k in NUMBERS]),
        "map": pa.array([[("a", k)] for k in NUMBERS], pa.map_(pa.string(), pa.int8())),
        "interval": pa.array([(k, 0, 0) for k in NUMBERS], pa.month_day_nano_interval()),
    }


PANDAS = {
    **{code: pd.Series(np.array(NUMBERS).astype(code)) for code in "f2 g u8 >i4 c16".split()},  # noqa: SIM905
    "bytes": pd.Series(np.array(LETTERS, "S1")),
    "sparse": pd.Series(pd.arrays.SparseArray(NUMBERS, fill_value=2)),
    "sparse text": pd.Series(pd.arrays.SparseArray(LETTERS)),
    "Float32": pd.Series([0.1, None, 2, 3], dtype="Float32"),
    "ancient": pd.Series(np.array(["-0500", "0001", "1500", "20000"], "M8[s]")),
    "ancient periods": pd.Series(pd.period_range("1000", periods=4, freq="Y")),
    "dateutil": pd.Series(DAYS.tz_localize(dateutil.tz.tzlocal())),
    "zoned intervals": pd.Series(pd.interval_range(DAYS.tz_localize("UTC")[0], periods=4)),
    "categories of periods": pd.Series(pd.Categorical(DAYS.to_period("Q"), ordered=True)),
    "categories of tuples": objects((k, "a") for k in NUMBERS).astype("category"),
    "period objects": objects(pd.Period(year=k, freq="Y") for k in NUMBERS),
    "interval objects": objects(pd.Interval(k, k + 1) for k in NUMBERS),
    "zoned objects": objects(DAYS.tz_localize("Asia/Tokyo")),
    "durations": objects(datetime.timedelta(hours=5 - k) for k in NUMBERS),
    "NumPy's dates": objects(np.array(NUMBERS, "M8[D]")),
    "single objects": objects(np.array(NUMBERS, "f4") / 10),
    "fractions": objects(Fraction(k, 7) for k in NUMBERS),
    "decimals": objects(Decimal(k) / 8 for k in NUMBERS),
    "enums": objects(Colour),
    "uuids": objects(uuid.UUID(int=k) for k in NUMBERS),
    "sets": objects(frozenset([k]) for k in NUMBERS),
    "dicts": objects({k: k} for k in NUMBERS),
    "a mixture": objects([1, "x", float("inf"), b"x"]),
    **{
        f"Arrow {k}": pd.Series(pd.arrays.ArrowExtensionArray(a)) for k, a in arrow_arrays().items()
    },
}
POLARS = [pl.Float32, pl.Int128, pl.Decimal(9, 2), pl.Date, pl.Time, pl.Duration, pl.Boolean]
OTHERS = {
    **{f"pyarrow {name}": array for name, array in arrow_arrays().items()},
    **{f"polars {kind}": pl.Series([*NUMBERS[:3], None]).cast(kind) for kind in POLARS},
    "polars Enum": pl.Series(LETTERS, dtype=pl.Enum([*LETTERS, "z"])),
    "polars Categorical": pl.Series(LETTERS, dtype=pl.Categorical),
    "polars Binary": pl.Series(LETTERS).cast(pl.Binary),
    "polars List": pl.Series([[k] for k in NUMBERS]),
    "polars Array": pl.Series(np.ones((4, 2))),
    "polars Struct": pl.Series([{"a": k, "b": "x"} for k in NUMBERS]),
    "polars Null": pl.Series([None] * 4),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.mf"


def table_with(column):
    if isinstance(column, pl.Series):
        return pl.DataFrame(BASE | {"c": column.gather(LEVEL)})
    if isinstance(column, pa.Array):
        return pa.table(BASE | {"c": column.take(LEVEL)})
    return pd.DataFrame(BASE | {"c": pd.concat([column] * 6, ignore_index=True)})


def assert_opens(fit, path):
    fit.save(path)
    loaded = mf.load(path)
    assert str(loaded.summary()) == str(fit.summary())
    return loaded


@pytest.mark.filterwarnings("ignore::mixedformula.MixedFormulaWarning")
@pytest.mark.parametrize("kind", PANDAS | OTHERS)
def test_a_column_of_any_type(kind, path):
    data = table_with((PANDAS | OTHERS)[kind])
    assert_opens(mf.lmer("y ~ (1 | g)", data), path)
    try:
        fit = mf.lmer("y ~ factor(c) + (1 | g)", data)
    except mf.DataError:  # no formula can use it
        return
    assert_allclose(assert_opens(fit, path).predict(data), fit.predict(data))


@pytest.mark.parametrize("kind", [kind for kind in PANDAS if kind not in ("f2", ">i4", "bytes")])
def test_an_index_of_any_type(kind, path):
    data = table_with(PANDAS[kind])
    data.index = pd.Index(data.pop("c"), name=uuid.UUID(int=1), tupleize_cols=False)
    fit = mf.lmer("y ~ (1 | g)", data)
    assert_allclose(assert_opens(fit, path).fitted(), fit.fitted())


@pytest.mark.parametrize(
    "arguments",
    [
        {"weights": np.ma.masked_equal(LEVEL + 1.0, 2)},
        {"weights": pa.array([None, *LEVEL[1:] + 1]), "offset": pl.DataFrame({"o": LEVEL})},
        {"weights": [Decimal(k + 1) for k in LEVEL.tolist()], "offset": LEVEL.astype("g")},
        {"offset": pd.Series(pd.arrays.SparseArray(LEVEL / 7)), "subset": range(2, 24)},
        {"subset": pl.Series([None, False, *[True] * 22]), "na_action": "exclude"},
        {"contrasts": {"c": lambda levels: np.eye(levels)[:, :-1]}},
        {"contrasts": {"c": pd.DataFrame({"up": range(4)}, LETTERS, dtype="Int8")}},
        {"contrasts": {"c": [Fraction(k) for k in NUMBERS]}},
        {"start": pl.Series([1.0]), "REML": np.False_},
        {"start": {"theta": Decimal(1)}, "control": mf.LmerControl(tol=Fraction(1, 10**9))},
    ],
    ids=lambda arguments: "+".join(arguments),
)
def test_an_argument_of_any_type(arguments, path):
    fit = mf.lmer("y ~ c + (1 | g)", table_with(pd.Series(LETTERS)), **arguments)
    loaded = assert_opens(fit, path)
    pd.testing.assert_series_equal(loaded.fitted(), fit.fitted())
    assert loaded.update().logLik() == pytest.approx(fit.logLik())


def test_a_fit_that_would_not_open_leaves_the_old_file(slopes, sleep, path):
    slopes.save(path)
    before, setting = path.read_bytes(), {"power": 1}
    functions = {"bent": lambda x: x ** setting["power"]}
    fit = mf.lmer("Reaction ~ bent(Days) + (1 | Subject)", sleep, functions=functions)
    setting["power"] = 2
    with pytest.raises(mf.MixedFormulaError, match=r"is not saved.*same values whenever"):
        fit.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


# The names that pandas 2.1 and pandas 3 give each frequency.
FREQUENCIES = [
    ("A-DEC", "Y-DEC", pd.offsets.YearEnd()),
    ("2A-JUN", "2Y-JUN", pd.offsets.YearEnd(2, month=6)),
    ("Q-NOV", "Q-NOV", pd.offsets.QuarterEnd(startingMonth=11)),
    ("3M", "3M", pd.offsets.MonthEnd(3)),
    ("W-WED", "W-WED", pd.offsets.Week(weekday=2)),
    ("H", "h", pd.offsets.Hour()),
    ("15T", "15min", pd.offsets.Minute(15)),
    ("S", "s", pd.offsets.Second()),
    ("L", "ms", pd.offsets.Milli()),
    ("U", "us", pd.offsets.Micro()),
    ("N", "ns", pd.offsets.Nano()),
]


@pytest.mark.parametrize(("old", "new", "frequency"), FREQUENCIES, ids=[f[0] for f in FREQUENCIES])
def test_periods_from_any_pandas_open(old, new, frequency, path):
    periods = pd.period_range("2020-01-01", periods=24, freq=frequency)
    mf.lmer("y ~ (1 | g)", pd.DataFrame(BASE, periods)).save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["model.json"])
    (level,) = document["data"]["index"]["index"]["levels"]
    assert level["frequency"] in (old, new)
    for level["frequency"] in (old, new):
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in (members | {"model.json": json.dumps(document)}).items():
                archive.writestr(name, content)
        with warnings.catch_warnings(action="error"):
            pd.testing.assert_index_equal(mf.load(path).fitted().index, periods)
