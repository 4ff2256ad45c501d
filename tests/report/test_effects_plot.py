import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from numpy.testing import assert_allclose

import mixedformula as mf
from tests.support import MARKUP, reference

pytestmark = pytest.mark.usefixtures("figures")
R = reference("effects_plot")["plots"][0]
ANGLES = "angle ~ temp * batch + recipe + (1 | recipe:replicate)"


def collections(ax, kind):
    return [drawn for drawn in ax.collections if isinstance(drawn, kind)]


def ends(figure):
    """The estimate and its limits at both ends of every line."""
    rows = []
    for ax in figure.axes:
        for line, band in zip(ax.lines, collections(ax, PolyCollection), strict=True):
            outline = band.get_paths()[0].vertices
            for x, y in line.get_xydata()[[0, -1]]:
                limits = outline[outline[:, 0] == x, 1]
                rows.append([y, limits.min(), limits.max()])
    return rows


def bars(figure):
    (ax,) = figure.axes
    limits = np.array(collections(ax, LineCollection)[0].get_segments())[:, :, 1]
    return np.column_stack([ax.lines[0].get_ydata(), limits])


def points(ax):
    return [np.asarray(drawn.get_offsets()) for drawn in collections(ax, PathCollection)]


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


@pytest.fixture(scope="module")
def cake():
    return mf.datasets.load("cake").assign(batch=lambda data: data.replicate.astype(int))


@pytest.fixture(scope="module")
def angles(cake):
    return mf.lmer(ANGLES, cake)


def test_a_log_is_undone_and_the_defaults_show_the_interaction(oats):
    figure = mf.lmer("log(yield) ~ Variety * poly(nitro, 2) + (1 | Block)", oats).plot("effects")
    assert_allclose(ends(figure), R["logged"], rtol=1e-5)
    (ax,) = figure.axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("nitro", "Predicted yield")
    for drawn, (_, rows) in zip(points(ax), oats.groupby("Variety", observed=True), strict=True):
        assert_allclose(drawn, rows[["nitro", "yield"]])
    assert "geometric means" in words(figure)


def test_a_numeric_by_is_at_its_mean_and_one_sd_either_side(angles):
    figure = angles.plot("effects", x="temp", by="batch", panel="recipe")
    assert_allclose(ends(figure), R["angles"], rtol=1e-5)
    assert [ax.get_title() for ax in figure.axes] == ["recipe = A", "recipe = B", "recipe = C"]
    assert "12.3 (mean + SD)" in words(figure)


def test_a_loaded_fit_to_a_dask_frame_has_the_same_lines(cake, tmp_path):
    mf.lmer(ANGLES, dd.from_pandas(cake, npartitions=2)).save(tmp_path / "fit.mf")
    fit = mf.load(tmp_path / "fit.mf")
    assert_allclose(ends(fit.plot("effects", panel="recipe")), R["angles"], rtol=1e-5)
    with pytest.raises(mf.MixedFormulaError, match="needs the rows"):
        fit.plot("effects", points="rows")


def test_the_note_says_what_is_held(angles):
    text = words(angles.plot("effects", x="temp", level=0.9))
    assert "90% confidence intervals. Held fixed: batch = 8 (its mean)." in text
    assert "Averaged equally over the levels of recipe." in text
    assert "Held" not in words(angles.plot("effects", x="temp", note=False))


def test_at_chooses_the_values_and_the_rows(angles, cake):
    at = {"temp": [185, 205], "batch": [2, 9], "recipe": "B"}
    figure = angles.plot("effects", x="temp", by="batch", at=at)
    new = pd.DataFrame({"temp": [185, 205] * 2, "batch": [2, 2, 9, 9], "recipe": "B"})
    assert_allclose(np.array(ends(figure))[:, 0], angles.predict(new, re_form="~0"))
    rows = cake.query("recipe == 'B' and 185 <= temp <= 205 and batch <= 5")
    assert_allclose(points(figure.axes[0])[0], rows[["temp", "angle"]])
    assert "Held fixed: recipe = B." in words(figure)


def test_probabilities_are_for_a_typical_group(herds, cbpp):
    figure = herds.plot("effects")
    assert_allclose(bars(figure), R["herds"], rtol=1e-3)
    assert figure.axes[0].get_ylabel() == "Probability of incidence\nfor a typical herd"
    assert_allclose(points(figure.axes[0])[0][:, 1], cbpp.incidence / cbpp["size"])


def test_counts_are_scaled_to_the_offset(cbpp):
    fit = mf.glmer("incidence ~ period + offset(log(size)) + (1 | herd)", cbpp, "poisson")
    rates = cbpp.incidence / cbpp["size"]
    figure = fit.plot("effects")
    assert_allclose(bars(figure), R["counts"], rtol=1e-3)
    assert_allclose(points(figure.axes[0])[0][:, 1], rates * np.exp(np.log(cbpp["size"]).mean()))
    totals = cbpp.groupby("period", observed=True)[["incidence", "size"]].sum()
    for option in ({"offset": 0}, {"at": {"size": 1}}):
        figure = fit.plot("effects", points="means", **option)
        assert_allclose(bars(figure), R["rates"], rtol=1e-3)
        assert_allclose(points(figure.axes[0])[0][:, 1], totals.incidence / totals["size"])
        assert "an exposure of 1)" in words(figure)


def test_binary_data_are_drawn_as_means(sleep):
    data = sleep.assign(slow=sleep.Reaction > 300, late=sleep.Days > 4)
    fit = mf.glmer("slow ~ Days + late + (1 | Subject)", data, "binomial", nAGQ=0)
    (along_days,) = points(fit.plot("effects").axes[0])
    assert_allclose(along_days[:, 1], data.groupby("Days").slow.mean())
    (by_subject,) = points(fit.plot("effects", x="late").axes[0])
    assert_allclose(by_subject[:, 1], data.groupby(["late", "Subject"], observed=True).slow.mean())
    assert not points(fit.plot("effects", points="none").axes[0])


def test_effects_within_and_between_groups(sleep):
    expected = reference("effects_plot")["centring"][0]
    data = sleep.query("(index + 1) % 3 != 0 and (index + 1) % 7 != 0")
    within, between = "center(Days, by = Subject)", "group_mean(Days, Subject)"
    fit = mf.lmer(f"Reaction ~ {within} + {between} + ({within} | Subject)", data)
    assert_allclose(ends(fit.plot("effects")), expected["within"], rtol=1e-4)
    figure = fit.plot("effects", x=between)
    assert_allclose(ends(figure), expected["between"], rtol=1e-4)
    assert f"Held fixed: {within} at its mean." in words(figure)


def test_series_differ_in_grey_and_text_stays_text(marked_up, figures):
    _, ax = figures.subplots()
    for figure in (
        marked_up.plot("effects", x="Variety"),
        marked_up.plot("effects", by="Variety", ax=ax),
    ):
        shown = [text for text in figure.findobj(Text) if "$" in text.get_text()]
        assert MARKUP[2] in words(figure)
        assert not any(text.get_parse_math() for text in shown)
    greys = sorted(np.dot(to_rgb(line.get_color()), [0.3, 0.59, 0.11]) for line in ax.lines)
    assert np.diff(greys).min() > 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "replicate"}, "x must name one column among the fixed effects"),
        ({"by": ["recipe"]}, "by must name one column"),
        ({"x": "temp", "by": "temp"}, "given twice"),
        ({"at": {"temp": 200}}, "two ends"),
        ({"at": {"heat": 1}}, "'heat' is not a column"),
        ({"by": "batch", "at": {"batch": range(15)}}, "batch has 15 values"),
        ({"points": "all"}, "points"),
    ],
)
def test_mistakes(angles, options, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        angles.plot("effects", **options)


def test_a_centred_term_that_is_used_twice_is_named_once():
    formula = "yield ~ center(nitro, by = Block) * Variety + group_mean(nitro, Block) + (1 | Block)"
    fit = mf.lmer(formula, mf.datasets.load("Oats").iloc[3:-2])
    figure = fit.plot("effects", x="group_mean(nitro, Block)")
    words = " ".join(word for text in figure.findobj(Text) for word in text.get_text().split())
    assert words.count("center(nitro, by = Block) at its mean") == 1
