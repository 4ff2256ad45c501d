"""Slopes, letters, effect sizes and joint tests, against calculations by hand and their rules."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import mixedformula as mf
from mixedformula.inference.emmeans.letters import letter, letter_groups

SKEWED = np.geomspace(1e-3, 1e6, 180)


@pytest.mark.parametrize(
    ("term", "column", "points", "derivative"),
    [
        ("log(x)", SKEWED, [1e-3, 1, 1e6], lambda x: 1 / x),
        ("log1p(x)", SKEWED, [0, 5e5], lambda x: 1 / (1 + x)),
        ("sqrt(10 - x)", np.linspace(0, 9.99, 180), [0, 9.99], lambda x: -0.5 / np.sqrt(10 - x)),
        ("I(x^3)", np.linspace(-1e-4, 1e-4, 180), [0, 5e-5], lambda x: 3 * x**2),
        ("I((x - 1.7e9)^2)", 1.7e9 + np.arange(180.0), [1.7e9 + 7], lambda x: 2 * (x - 1.7e9)),
        ("pmax(x - 5, 0)", np.linspace(0, 9, 180), [4.999, 5, 9], lambda x: 1.0 * (x >= 5)),
    ],
)
def test_slopes_are_the_exact_derivatives(sleep, term, column, points, derivative):
    fit = mf.lmer(f"Reaction ~ {term} + (1 | Subject)", sleep.assign(x=column))
    slopes = fit.emtrends("x", at={"x": points}, var="x").to_frame()["x.trend"]
    exact = fit.fixef().iloc[1] * derivative(np.array(points, float))
    np.testing.assert_allclose(slopes, exact, 1e-6, 1e-12 * np.abs(exact).max())


def test_the_slope_of_an_offset_counts(fits):
    slopes = fits("rates").emtrends("size", at={"size": [2, 20]}, var="size").to_frame()
    np.testing.assert_allclose(slopes["size.trend"], [1 / 2, 1 / 20], 1e-7)


def test_contrasts_that_the_model_makes_zero_are_not_tested(oats):
    fit = mf.lmer("yield ~ scale(nitro) + Variety + (1 | Block)", oats)
    grid = {"specs": ["Variety", "nitro"], "at": {"nitro": [0.1, 0.3, 0.55]}}
    for table in (
        fit.emtrends("nitro", at=grid["at"], var="nitro").pairs(),
        fit.emmeans(**grid).contrast(interaction="eff"),
    ):
        assert (table.to_frame().estimate == 0).all()
        assert table.to_frame()["p.value"].isna().all()


def test_slopes_and_tests_within_and_between_groups_are_the_coefficients(sleep):
    sleep["x"] = sleep.Days + sleep.Subject.cat.codes % 5
    formula = "Reaction ~ center(x, by = Subject) + group_mean(x, Subject) + (1 | Subject)"
    fit = mf.lmer(formula, sleep)
    table = fit.summary(ddf="Satterthwaite").coefficients.iloc[1:]
    slopes = [
        fit.emtrends([], var=var).to_frame().iloc[0, 1] for var in ("x", "group_mean(x, Subject)")
    ]
    np.testing.assert_allclose(slopes, table["Estimate"], 1e-7)
    np.testing.assert_allclose(fit.joint_tests().to_frame()["F.ratio"], table["t value"] ** 2, 1e-7)


def test_a_mean_whose_cells_have_no_rows_is_not_estimable(models):
    fit = mf.lmer("y ~ Variety + N + (1 | Block)", models["empty"][1])
    means = fit.emmeans("Variety", at={"N": "0"}, weights="cells")
    assert means.to_frame().emmean.isna().tolist() == [False, False, True]
    assert means.pairs().to_frame().estimate.isna().tolist() == [False, True, True]


def test_uneven_levels_of_polynomial_contrasts_have_a_note(fits):
    fit = fits("crossed")
    assert "equally spaced" not in str(fit.emmeans("N").contrast("poly"))
    assert "0, 0.2, 0.6 are not" in str(fit.emmeans("N", at={"N": [0, 0.2, 0.6]}).contrast("poly"))


def test_an_interaction_takes_your_coefficients_and_control(fits):
    means = fits("crossed").emmeans(["Variety", "N"])
    methods = ["trt.vs.ctrl", {"ends": {"0.6": 1, "0": -1}}]
    first = means.contrast(interaction=methods, ref="Victory").to_frame().iloc[0]
    cells = means.to_frame().set_index(["Variety", "N"]).emmean.unstack()
    gains = cells["0.6"] - cells["0"]
    assert first[["Variety_trt.vs.ctrl", "N_custom"]].tolist() == ["Golden Rain - Victory", "ends"]
    assert first.estimate == pytest.approx(gains["Golden Rain"] - gains["Victory"])


def test_two_means_share_a_letter_just_if_they_do_not_differ_and_no_letter_is_spare():
    def joined(groups):
        return {(i, j) for group in groups for i in group for j in group if i <= j}

    generator = np.random.default_rng(1)
    for n_means in generator.integers(1, 9, 200):
        pairs = list(combinations(range(n_means), 2))
        differences = [pair for pair in pairs if generator.random() < 0.4]
        groups = letter_groups(n_means, differences)
        expected = joined([range(n_means)]) - set(differences)
        assert joined(groups) == expected
        for k in range(len(groups)):
            assert joined(groups[:k] + groups[k + 1 :]) != expected
    assert [letter(k) for k in (0, 26, 52, 105)] == ["a", "A", ".a", "..b"]


def test_letters_of_equally_precise_means_are_unbroken_runs():
    differences = [(i, j) for i, j in combinations(range(7), 2) if j - i > 3]
    assert letter_groups(7, differences) == [set(range(k, k + 4)) for k in range(4)]


@pytest.mark.parametrize(("alpha", "adjust"), [(0.05, "tukey"), (0.2, "tukey"), (0.01, "holm")])
def test_letters_follow_the_tests_of_pairs_within_each_group(fits, alpha, adjust):
    means = fits("empty").emmeans("N", "Variety")
    table = means.cld(alpha, adjust=adjust).to_frame()
    letters = table.set_index(["Variety", "N"])[".group"]
    for _, pair in means.pairs(adjust).to_frame().dropna().iterrows():
        first, second = (letters[pair.Variety, name[1:]] for name in pair.contrast.split(" - "))
        assert set(first).isdisjoint(second) == (pair["p.value"] < alpha)
    assert (table.groupby("Variety", observed=True).emmean.diff().dropna() > 0).all()
    assert table.iloc[-1][["N", ".group"]].tolist() == ["0", ""]


def test_the_default_sd_is_the_total_with_the_df_of_its_mean_squares(oats):
    fit = mf.lmer("yield ~ Variety + (1 | Block)", oats)
    between = 12 * oats.groupby("Block", observed=True)["yield"].mean().var()
    varieties = 24 * oats.groupby("Variety", observed=True)["yield"].mean().var()
    within = (71 * oats["yield"].var() - 5 * between - 2 * varieties) / 64
    variance = between / 12 + 11 * within / 12
    df = variance**2 / ((between / 12) ** 2 / 5 + (11 * within / 12) ** 2 / 64)
    means = fit.emmeans("Variety")
    by_hand = means.eff_size(np.sqrt(variance), df).to_frame()
    pd.testing.assert_frame_equal(means.eff_size().to_frame(), by_hand, rtol=1e-5)
    assert f"total SD of the random effects and the residual, with {df:.1f} df" in str(
        pickle.loads(pickle.dumps(means)).eff_size()
    )


def test_the_default_sd_does_not_depend_on_the_units_of_a_random_slope(sleep, slopes):
    shifted = mf.lmer("Reaction ~ Days + (I(24 * Days + 100) | Subject)", sleep)
    first, second = (
        fit.emmeans("Days", at={"Days": [0, 9]}).eff_size().to_frame() for fit in (slopes, shifted)
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-4)


def test_without_random_effects_an_effect_size_is_cohens_d(oats):
    groups = oats.groupby("Variety", observed=True)["yield"]
    d = (groups.mean().iloc[0] - groups.mean().iloc[1]) / np.sqrt(groups.var().mean())
    sizes = mf.lm("yield ~ Variety", oats).emmeans("Variety").eff_size()
    expected = [d, np.sqrt(2 / 24 + d**2 / (2 * 69)), 69]
    assert sizes.to_frame().iloc[0, 1:4].tolist() == pytest.approx(expected)
    assert "Degrees-of-freedom method" not in str(sizes)


def test_a_binomial_fit_is_standardized_by_its_latent_sd(herds):
    means = herds.emmeans("period", type="response")
    sd = np.sqrt(herds.VarCorr().to_frame().vcov.iloc[0] + np.pi**2 / 3)
    expected = np.log(means.pairs().to_frame()["odds.ratio"]) / sd
    np.testing.assert_allclose(means.eff_size().to_frame()["effect.size"], expected)


@pytest.mark.parametrize("ddf", ["Satterthwaite", "Kenward-Roger"])
def test_joint_tests_of_factors_are_the_type_three_tests(fits, ddf):
    fit = fits("crossed")
    expected = fit.anova(3, ddf=ddf).to_frame()[["NumDF", "DenDF", "F value", "Pr(>F)"]]
    np.testing.assert_allclose(fit.joint_tests(ddf=ddf).to_frame().iloc[:, 1:], expected, 1e-6)


def test_joint_tests_keep_a_covariate_within_the_data(fits):
    fit = fits("logged")  # the logarithm has no value 1 below the mean
    assert "NOTE: nitro is taken at" in str(fit.joint_tests())
    assert fit.joint_tests().to_frame().df1.tolist() == [2, 1, 2]


def test_joint_tests_take_many_covariates_in_any_units(sleep):
    names = [f"x{k}" for k in range(26)]
    columns = np.random.default_rng(2).normal(3, 1, (180, 26)) * np.geomspace(1e-12, 1e12, 26)
    data = sleep.join(pd.DataFrame(columns, sleep.index, names))
    fit = mf.lmer(f"Reaction ~ {' + '.join(names)} + (1 | Subject)", data)
    expected = fit.summary().coefficients["t value"].iloc[1:] ** 2
    np.testing.assert_allclose(fit.joint_tests().to_frame()["F.ratio"], expected, 1e-6)


def test_an_empty_cell_among_many_covariates_leaves_the_rest_of_the_model_confounded(models):
    data, names = models["empty"][1], [f"x{k}" for k in range(22)]
    data = data.join(
        pd.DataFrame(np.random.default_rng(3).normal(size=(66, 22)), data.index, names)
    )
    with pytest.warns(mf.RankDeficiencyWarning):
        fit = mf.lm(f"y ~ Variety * N + {' + '.join(names)}", data)
    table = fit.joint_tests().to_frame().set_index("model term")
    assert table.df1["(confounded)"] == 2
    assert table.df1.sum() == len(fit.fixef()) - 1


def test_a_loaded_fit_and_a_dask_fit_give_the_same_tables(fits, models, tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    fit, (formula, data) = fits("straight"), models["straight"]
    fit.save(tmp_path / "fit.mf", columns="used")
    from_sums = mf.lmer(formula, dd.from_pandas(data, 2))
    for call in (
        lambda fit: fit.emtrends("Variety", var="nitro").cld(),
        lambda fit: fit.emmeans("Variety").eff_size(),
        lambda fit: fit.joint_tests(),
    ):
        for other in (mf.load(tmp_path / "fit.mf"), from_sums):
            pd.testing.assert_frame_equal(call(other).to_frame(), call(fit).to_frame(), rtol=1e-5)
    with pytest.raises(mf.MixedFormulaError, match="keeps only sums"):
        from_sums.emmeans("Variety", weights="cells")


@pytest.mark.parametrize(
    ("model", "call", "message"),
    [
        ("crossed", lambda fit: fit.emtrends("Variety", var="N"), r"a factor.*contrast\('poly'\)"),
        ("three", lambda fit: fit.emtrends("Variety", var="late"), "is a factor"),
        ("straight", lambda fit: fit.emtrends("Variety", var="dose"), "This model has 'nitro'"),
        ("straight", lambda fit: fit.emmeans("Variety", weights="flat"), "'proportional', 'cells'"),
        ("rates", lambda fit: fit.emmeans("period", offset="size"), "one number"),
        ("crossed", lambda fit: fit.emmeans(["Variety", "N"]).contrast("poly"), "one factor"),
        ("crossed", lambda fit: fit.emmeans("N").contrast("eff", interaction="eff"), "either"),
        ("crossed", lambda fit: fit.emmeans("N").contrast(interaction=["eff"] * 2), "each of 'N'"),
        ("crossed", lambda fit: fit.emmeans("N").contrast(interaction="eff", ref="0"), "are none"),
        ("nested", lambda fit: fit.emmeans("N").contrast(interaction="eff"), "every combination"),
        ("crossed", lambda fit: fit.emmeans("N").cld(5), "between 0 and 1"),
        ("crossed", lambda fit: fit.emmeans("N").eff_size(0), "positive"),
        ("crossed", lambda fit: fit.joint_tests(["Variety", "N"]), "No term is left"),
        ("crossed", lambda fit: fit.joint_tests("Block"), "not a column among the fixed"),
    ],
)
def test_bad_arguments_name_their_remedy(fits, model, call, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        call(fits(model))


def test_a_point_without_a_slope_is_refused(sleep):
    fit = mf.lmer("Reaction ~ sqrt(Days) + (1 | Subject)", sleep)
    with pytest.raises(mf.DataError, match="no slope along Days where Days is 0"):
        fit.emtrends([], at={"Days": 0}, var="Days")


@pytest.mark.usefixtures("figures")
def test_means_over_a_number_are_lines_with_bands(fits):
    values = np.linspace(0, 0.6, 10)
    means = fits("curved").emmeans(["nitro", "Variety"], at={"nitro": values[::-1]})
    (panel,) = means.plot().axes
    table = means.to_frame().sort_values(["Variety", "nitro"])
    np.testing.assert_allclose(np.ravel([line.get_ydata() for line in panel.lines]), table.emmean)
    assert (panel.get_xlabel(), len(panel.collections)) == ("nitro", 3)


def test_a_number_in_by_has_lines_unless_there_are_axes_for_each_value(fits, figures):
    pairs = fits("curved").emmeans("Variety", "nitro", {"nitro": np.linspace(0, 0.6, 7)}).pairs()
    assert [panel.get_xlabel() for panel in pairs.plot().axes] == ["nitro"]
    assert pairs.plot(figures.subplots(7)[1]).axes[0].get_title() == "nitro = 0"


@pytest.mark.usefixtures("figures")
def test_letters_are_drawn_at_their_intervals(fits):
    letters = fits("crossed").emmeans("N").cld()
    (panel,), table = letters.plot().axes, letters.to_frame()
    assert [text.get_text() for text in panel.texts] == table[".group"].tolist()
    np.testing.assert_allclose([text.xy[0] for text in panel.texts], table["upper.CL"])
