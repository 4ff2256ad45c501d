"""Ratios, APA phrases, the ICC by group, Wald tables, inflation factors and AICc."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf
from mixedformula.report.paper import statistic_phrase, with_decimals
from tests.support import assert_same_text, reference

HERDS = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
ORANGE = "circumference ~ SSlogis(age, Asym, xmid, scal) ~ Asym | Tree"


@cache
def fitted(formula, data, family=None):
    names = {"oats": "Oats", "uneven": "Oats", "ticks": "grouseticks"}
    rows = mf.datasets.load(names.get(data, data))
    if data == "uneven":
        rows = rows.drop(rows.index[[0, 1, 6, 11, 19, 20, 21, 34, 47, 59]])
    if "|" in formula:
        return mf.glmer(formula, rows, family) if family else mf.lmer(formula, rows)
    return mf.glm(formula, rows, family) if family else mf.lm(formula, rows)


def cases(name):
    of_r = reference("reporting")[name]
    return pytest.mark.parametrize("case", of_r, ids=lambda case: case["formula"])


def fit_of(case):
    return fitted(case["formula"], case["data"], case["family"])


@pytest.fixture(scope="module")
def trees():
    return mf.nlmer(ORANGE, mf.datasets.load("Orange"))


@cases("ratios")
def test_ratios_are_those_of_r(case):
    fit = fit_of(case)
    table = fit.tidy("fixed", conf_int=True, exponentiate=True)
    assert_allclose(table["estimate"], case["estimate"], rtol=1e-4)
    assert_allclose(table["std.error"], case["error"], rtol=1e-3)
    limits = np.transpose([case["lower"], case["upper"]])
    assert_allclose(table[["conf.low", "conf.high"]], limits, rtol=1e-3)
    assert_allclose(fit.confint("beta_", method="Wald", exponentiate=True), limits, rtol=1e-3)


def test_only_fixed_effects_are_exponentiated(herds):
    effects = ["fixed", "ran_pars", "ran_vals"]
    plain, ratios = (herds.tidy(effects, exponentiate=choice) for choice in (False, True))
    pd.testing.assert_frame_equal(ratios.iloc[4:, :-1], plain.iloc[4:])
    pd.testing.assert_frame_equal(ratios[["statistic", "p.value"]], plain[["statistic", "p.value"]])
    assert ratios.measure.dropna().tolist() == ["odds", *["odds ratio"] * 3]
    with pytest.raises(mf.MixedFormulaError, match="applies to the fixed effects"):
        herds.tidy("ran_vals", exponentiate=True)


@pytest.mark.parametrize("options", [{}, {"method": "boot", "nsim": 5, "seed": 1}])
def test_intervals_of_ratios_say_which_rows_they_are(options):
    fit = fitted("log(Reaction) ~ Days + (1 | Subject)", "sleepstudy")
    plain = fit.confint(["Days", "sigma"], **options).to_frame()
    table = fit.confint(["Days", "sigma"], exponentiate=True, **options)
    assert_allclose(table, [np.exp(plain.loc["Days"]), plain.loc["sigma"]])
    assert str(table).endswith("Ratio of geometric means: Days\nNot exponentiated: sigma")


@pytest.mark.parametrize(
    "response", ["log2(Reaction)", "log10(Reaction)", "log(Reaction, 3)", "log(Reaction / 1000)"]
)
def test_a_ratio_depends_on_neither_the_base_nor_the_units(response):
    want = reference("reporting")["ratios"][2]
    fit = fitted(f"{response} ~ Days + (1 | Subject)", "sleepstudy")
    row = fit.tidy("fixed", exponentiate=True).iloc[1]
    assert_allclose([row.estimate, row["std.error"]], [want["estimate"][1], want["error"][1]], 1e-5)


@pytest.mark.parametrize(
    ("formula", "family", "measures"),
    [
        ("incidence ~ size", "poisson", ["rate", "rate ratio"]),
        ("size ~ incidence", mf.families.Gamma("log"), ["mean", "ratio of means"]),
        ("I(incidence > 3) ~ 1", mf.families.Binomial("log"), ["risk"]),
        ("I(incidence > 0) ~ size", mf.families.Binomial("cloglog"), ["hazard ratio"]),
        ("incidence ~ 0 + size + period", "poisson", ["rate ratio", *["rate"] * 4]),
        ("log1p(incidence) ~ size", None, ["ratio of geometric means of incidence + 1"]),
        ("log(incidence + 2) ~ size", None, ["ratio of geometric means of incidence + 2"]),
    ],
)
@pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning")
def test_the_family_link_and_response_name_the_ratio(formula, family, measures):
    table = fitted(f"{formula} + (1 | herd)", "cbpp", family).tidy("fixed", exponentiate=True)
    assert table.measure.tolist()[-len(measures) :] == measures


def test_ratios_are_refused_where_they_have_no_meaning(slopes, trees):
    reasons = {
        "differences in Reaction": slopes,
        "probit link": fitted(HERDS, "cbpp", mf.families.Binomial("probit")),
        "nonlinear fit": trees,
    }
    calls = [
        lambda fit: fit.tidy(exponentiate=True),
        lambda fit: fit.confint(exponentiate=True),
        lambda fit: fit.plot("forest", exponentiate=True),
        lambda fit: fit.apa(fit.fixef().index[0], exponentiate=True),
        lambda fit: mf.side_by_side(fit, exponentiate=True),
    ]
    for reason, fit in reasons.items():
        for call in calls:
            with pytest.raises(mf.MixedFormulaError, match=reason):
                call(fit)


@pytest.mark.usefixtures("figures")
def test_a_forest_of_ratios_has_a_log_axis_with_its_null_at_one(herds):
    (panel,) = herds.plot("forest", exponentiate=True).axes
    points, null = panel.lines
    assert_allclose(points.get_xdata(), reference("reporting")["ratios"][0]["estimate"][1:], 1e-4)
    assert list(null.get_xdata()) == [1, 1]
    assert (panel.get_xscale(), panel.get_xlabel()) == ("log", "Odds ratio, 95% interval")
    assert [tick.get_text() for tick in panel.get_xticklabels()][-3:] == ["0.5", "0.7", "1"]


def test_apa_phrases_have_the_numbers_of_lmertest_and_car(slopes, herds):
    assert slopes.apa("Days") == "b = 10.47, 95% CI [7.21, 13.73], t(17) = 6.77, p < .001"
    assert slopes.apa("Days", test="F") == "F(1, 17) = 45.85, p < .001"
    assert slopes.apa("Days", level=0.9, decimals=1).startswith("b = 10.5, 90% CI [7.8, 13.2], t")
    split_plot = fitted("yield ~ nitro + Variety + (1 | Block/Variety)", "oats")
    assert split_plot.apa("Variety") == "F(2, 10) = 1.49, p = .272"
    assert herds.apa("period") == "\u03c7\u00b2(3) = 24.95, p < .001"
    odds_ratio = "OR = 0.37, 95% CI [0.20, 0.68], z = -3.24, p = .001"
    assert herds.apa("period2", exponentiate=True) == odds_ratio
    assert herds.apa("(Intercept)", exponentiate=True).startswith("odds = 0.25, ")


def test_a_fit_with_no_random_effects_is_reported_with_the_exact_tests_of_lm():
    fit = fitted("Reaction ~ Days", "sleepstudy")
    assert fit.apa("Days") == "b = 10.47, 95% CI [8.02, 12.91], t(178) = 8.45, p < .001"
    assert fit.apa("Days", test="F") == "F(1, 178) = 71.46, p < .001"
    assert fit.apa("Days", test="Chisq") == "\u03c7\u00b2(1) = 71.46, p < .001"
    table = mf.side_by_side(fit, conf_int=True, p_values=True, decimals=2).to_frame()
    assert table.loc["Days"].tolist() == ["10.47", "8.02 to 12.91", "<0.001"]
    with pytest.raises(mf.MixedFormulaError, match="needs a random-effects term"):
        fit.icc(by_group=True)


def test_a_small_estimate_is_not_rounded_away():
    fit = fitted("I(Reaction / 1000) ~ Days + (Days | Subject)", "sleepstudy")
    assert fit.apa("Days").startswith("b = 0.010, 95% CI [0.007, 0.014], t(17) = 6.77")


def test_numbers_at_the_edges_of_the_style():
    assert statistic_phrase("t", [8.866], -0.001, 0.9996) == "t(8.87) = 0.00, p > .999"
    assert statistic_phrase("t", [100.0], 2, 0.05) == "t(100) = 2.00, p = .050"
    assert [with_decimals(x, 1) for x in (np.inf, np.nan, 2e40)] == ["Inf", "NaN", "2.0e+40"]


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("perod", {}, "Did you mean 'period'"),
        ("period", {"exponentiate": True}, "The coefficients are .*period2"),
        ("period2", {"type": 2}, "is for a whole term"),
        ("period", {"test": "F"}, "F tests are for linear fits"),
        ("period2", {"ddf": "Satterthwaite"}, "is for linear fits"),
        (None, {"level": 0.9}, "needs a term"),
    ],
)
def test_apa_drops_no_argument(herds, term, options, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        herds.apa(term, **options)


@cases("icc")
def test_the_icc_by_group_is_that_of_performance(case):
    table = fit_of(case).icc(by_group=True)
    assert table.to_frame().Group.tolist() == case["group"]
    assert_allclose(table.to_frame().ICC, case["icc"], rtol=2e-3)
    assert sum(table.values()) == pytest.approx(fit_of(case).icc().adjusted)


def test_a_group_counts_all_its_terms_and_slopes(sleep):
    sleep["week"] = sleep.Days // 2
    fit = mf.lmer("Reaction ~ Days + (Days || Subject) + (1 | Subject:week)", sleep)
    table = fit.VarCorr().to_frame()
    variances = table.vcov * np.where(table.var1 == "Days", (sleep.Days**2).mean(), 1)
    pairs, subjects, total = variances.iloc[0], variances.iloc[1:3].sum(), variances.sum()
    want = {"Subject:week": pairs / total, "Subject": subjects / total}
    assert dict(fit.icc(by_group=True)) == pytest.approx(want)
    replicates = fit.bootMer(lambda refit: refit.icc(by_group=True), 2, seed=1)
    assert replicates.t0.to_dict() == pytest.approx(want)


def test_a_factor_with_a_level_for_every_row_has_its_share(cbpp):
    fit = mf.glmer(f"{HERDS} + (1 | row)", cbpp.assign(row=range(56)), "binomial")
    table = fit.icc(by_group=True)
    assert dict(table) == pytest.approx({"row": 0.1928, "herd": 0.0082}, abs=5e-4)  # performance's
    assert "row has a level for every row" in str(table)


@cases("collinearity")
def test_inflation_factors_and_aicc_are_those_of_r(case):
    table = fit_of(case).vif().to_frame()
    assert list(table) == ["GVIF", "Df", "GVIF^(1/(2*Df))"]
    assert list(table.index) == case["term"]
    assert_allclose(table, case["vif"], rtol=1e-4)
    assert fit_of(case).AICc() == pytest.approx(case["AICc"], abs=1e-4)


def test_inflation_factors_and_aicc_at_their_limits(slopes, trees, sleep):
    with pytest.raises(mf.MixedFormulaError, match="at least two"):
        slopes.vif()
    with pytest.raises(mf.MixedFormulaError, match="not for nonlinear fits"):
        trees.vif()
    with pytest.warns(mf.MixedFormulaWarning, match="no intercept"):
        fitted("yield ~ 0 + Variety + nitro + (1 | Block)", "oats").vif()
    with pytest.warns(mf.RankDeficiencyWarning):
        aliased = slopes.update(". ~ . + I(2 * Days)")
    assert aliased.vif().to_frame().GVIF.tolist() == [1, np.inf]
    with pytest.raises(mf.MixedFormulaError, match="dropped as aliased"):
        aliased.apa("I(2 * Days)")
    with pytest.raises(mf.MixedFormulaError, match="5 rows and 4 parameters"):
        mf.lmer("Reaction ~ Days + (1 | Subject)", sleep.iloc[[0, 1, 2, 10, 11]]).AICc()


@cases("wald")
def test_chi_square_tests_of_a_linear_fit_are_those_of_car(case):
    fit = fit_of(case)
    assert_same_text(str(fit.anova(2, test="Chisq")), case["text"])
    assert_allclose(fit.anova(2, test="chisq").to_frame(), case["second"], rtol=1e-4)
    assert_allclose(fit.anova(3, test="Chisq").to_frame(), case["third"], rtol=1e-4)
    assert str(fit.anova(test="F")) == str(fit.anova())
    with pytest.raises(mf.MixedFormulaError, match="Leave ddf out"):
        fit.anova(ddf="Kenward-Roger", test="Chisq")
