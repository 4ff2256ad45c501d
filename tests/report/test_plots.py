import sys
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

import mixedformula as mf
from tests.support import MARKUP

pytestmark = pytest.mark.usefixtures("figures")


def points(ax):
    return np.asarray(ax.collections[0].get_offsets()).T


def spans(ax):
    return np.array(ax.collections[0].get_segments())[:, :, 0]


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_residual_plots(slopes):
    scaled = slopes.residuals(scaled=True)
    assert_allclose(points(slopes.plot().axes[0]), [slopes.fitted(), slopes.residuals()])
    assert_allclose(points(slopes.plot("scale-location").axes[0])[1], np.sqrt(abs(scaled)))
    normal = stats.norm.ppf((np.arange(180) + 0.5) / 180)
    assert_allclose(points(slopes.plot("qq").axes[0]), [normal, np.sort(scaled)])


def test_plots_of_random_effects(slopes):
    modes = slopes.ranef().to_frame().query("term == 'Days'").sort_values("condval")
    figure = slopes.plot("qq-ranef")
    assert [ax.get_title() for ax in figure.axes] == ["(Intercept) | Subject", "Days | Subject"]
    assert_allclose(points(figure.axes[1])[1], modes.condval)
    (ax,) = slopes.plot("caterpillar", term="Days", level=0.9).axes
    assert ticks(ax) == modes.grp.tolist()[::-1]
    assert_allclose(spans(ax)[::-1, 1], modes.condval + 1.644854 * modes.condsd, atol=1e-5)


def test_forest_plot(herds):
    (ax,) = herds.plot("forest").axes
    assert ticks(ax) == ["period2", "period3", "period4"]
    assert_allclose(spans(ax), herds.confint("beta_", method="Wald").to_frame()[1:])
    assert len(ticks(herds.plot("forest", intercept=True).axes[0])) == 4


def test_panels_have_each_groups_data_and_lines(slopes, sleep):
    axes = slopes.plot("panels").axes
    assert sorted(ax.get_title() for ax in axes) == list(sleep.Subject.cat.categories)
    for ax in axes:
        own = sleep[sleep.Subject == ax.get_title()]
        assert_allclose(points(ax), [own.Days, own.Reaction])
        coefficients = slopes.coef()["Subject"].loc[ax.get_title()], slopes.fixef()
        for line, (intercept, slope) in zip(ax.lines, coefficients, strict=True):
            assert_allclose(line.get_ydata(), intercept + slope * line.get_xdata())
    assert [ax.get_title() for ax in slopes.plot("panels", levels=[372, "308"]).axes] == [
        "372",
        "308",
    ]


def test_panels_split_by_other_predictors_and_take_factors(marked_up, herds, sleep):
    legend = marked_up.plot("panels").legends[0]
    assert [text.get_text() for text in legend.get_texts()] == [*MARKUP, "population"]
    (ax,) = herds.plot("panels", levels=[1]).axes
    assert_allclose(ax.lines[0].get_ydata(), herds.fitted()[:4])
    fit = mf.lmer("Reaction ~ factor(Days) + (1 | Subject)", sleep, offset=np.arange(180.0))
    assert_allclose(fit.plot("panels", levels=308).axes[0].lines[0].get_ydata(), fit.fitted()[:10])


def test_the_deviance_of_rail_is_the_papers():
    fit = mf.lmer("travel ~ (1 | Rail)", mf.datasets.load("Rail"), REML=False)
    (x, total), (_, log_det), (_, fidelity) = (
        ax.lines[0].get_data() for ax in fit.plot("deviance").axes
    )
    assert x[0] == 0
    assert x[total.argmin()] == pytest.approx(5.626, abs=0.15)
    assert_allclose(log_det, 6 * np.log(1 + 3 * x**2), atol=1e-12)
    assert_allclose(total - log_det - fidelity, 18 * (1 + np.log(2 * np.pi / 18)))


def test_sparsity_is_that_of_dense_matrices(slopes):
    columns = np.column_stack([slopes.getME("Z").toarray(), slopes.getME("X"), slopes.getME("y")])
    scaled = np.column_stack([slopes.getME("A").T.toarray(), columns[:, 36:]])
    factor = np.linalg.cholesky(scaled.T @ scaled + np.diag(np.arange(39) < 36))
    for ax, dense in zip(slopes.plot("sparsity").axes, (columns.T @ columns, factor), strict=True):
        image = ax.images[0].get_array()
        assert ((dense == 0) == image.mask).all()
        assert np.corrcoef(image.compressed(), np.log(abs(dense[dense != 0])))[0, 1] > 1 - 1e-9


def test_results_draw_themselves(slopes, marked_up):
    means = marked_up.emmeans("Variety", by="nitro", at={"nitro": [0, 0.6]})
    axes = means.plot().axes
    assert [ax.get_title() for ax in axes] == ["nitro = 0", "nitro = 0.6"]
    assert_allclose(np.vstack([spans(ax) for ax in axes]), means.to_frame().iloc[:, -2:])
    pairs = marked_up.emmeans("Variety").pairs()
    assert_allclose(spans(pairs.plot().axes[0]), pairs.confint().to_frame().iloc[:, -2:])
    profile = slopes.profile("sigma")
    assert_allclose(profile.plot().axes[0].lines[0].get_xydata(), profile.to_frame().iloc[:, 1:])
    influence = slopes.influence("Subject")
    assert_allclose(influence.plot().axes[0].lines[0].get_ydata(), influence.cooks_distance())


def test_levels_stay_text(marked_up):
    figures = [marked_up.plot(kind) for kind in ("caterpillar", "forest", "panels")]
    for figure in [
        *figures,
        marked_up.emmeans("Variety").plot(),
        marked_up.influence("Block").plot(),
    ]:
        figure.canvas.draw()
        own = [text for text in figure.findobj(Text) if MARKUP[2] in text.get_text()]
        assert own
        assert not any(text.get_parse_math() for text in own)


@pytest.mark.parametrize("groups", [3, 3000])
def test_labels_never_overlap(groups):
    rng, g = np.random.default_rng(1), np.arange(6 * groups) // 6
    data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g))})
    fit = mf.lmer("y ~ x + (1 | g)", data.assign(y=rng.normal(size=len(g)) + 3 * np.cos(g)))
    figure = fit.plot("caterpillar")
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
    assert len(spans(figure.axes[0])) == groups
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert len(fit.plot("panels").axes) == min(groups, 24)
    assert max(fit.plot("sparsity").axes[1].images[0].get_array().shape) <= 200


def test_given_axes_are_used_and_nothing_is_shown(slopes, figures, monkeypatch):
    monkeypatch.setattr(figures, "show", pytest.fail)
    figure, axes = figures.subplots(1, 3)
    assert slopes.plot("qq", ax=axes[0]) is figure
    assert slopes.plot("caterpillar", ax=axes[1:]) is figure
    assert figures.get_fignums() == [figure.number]
    assert all(ax.collections for ax in axes)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("catterpillar", {}, "Did you mean 'caterpillar'"),
        ("profile", {}, r"fit.profile\(\).plot\(\)"),
        ("qq", {"group": "Subject"}, "no argument 'group'"),
        ("caterpillar", {"ax": 1}, "has 2 panels"),
        ("caterpillar", {"term": "days"}, "Did you mean 'Days'"),
        ("panels", {"levels": [1]}, "levels of Subject"),
        ("panels", {"x": "Day"}, "Did you mean 'Days'"),
    ],
)
def test_bad_requests(slopes, kind, options, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        slopes.plot(kind, **options)


def test_without_matplotlib_the_error_says_how_to_install_it(slopes, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(ImportError, match="pip install matplotlib"):
            slopes.plot()
