"""Every table of inference beside R's, mostly on unbalanced data."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf
from tests.support import assert_same_text, reference, without_notes

R = reference("inference")
CASES = {case["name"]: case for case in R["fits"]}
TABLES = {
    "satterthwaite": lambda fit: fit.summary(ddf="Satterthwaite"),
    "kenward_roger": lambda fit: fit.summary(ddf="Kenward-Roger"),
    "anova1": lambda fit: fit.anova(type=1),
    "anova2": lambda fit: fit.anova(type=2),
    "anova3": lambda fit: fit.anova(),
    "anova_kr": lambda fit: fit.anova(ddf="Kenward-Roger"),
    "ranova": lambda fit: fit.ranova(),
    "drop1": lambda fit: fit.refitML().drop1(),
    "profile": lambda fit: fit.confint(),
}
pytestmark = [
    pytest.mark.filterwarnings("ignore::mixedformula.SingularFitWarning"),
    pytest.mark.filterwarnings("ignore::mixedformula.RankDeficiencyWarning"),
]


@cache
def frames():
    i, j, load = np.arange(180), np.arange(72), mf.datasets.load
    sleep = load("sleepstudy").assign(w=1 + i % 3, f=np.array(list("abc"))[i // 10 % 3])
    oats = load("Oats").assign(N=lambda d: d.nitro.astype("category"), x=j * 7 % 11)
    return {
        "sleep": sleep,
        "gaps": sleep[(i % 7 != 0) & ((i % 10 < 6) | (i % 40 < 20))],
        "oats": oats,
        "uneven": oats[(j % 5 != 0) & (j > 6)],
        "empty": oats[~((oats.Variety == "Victory") & (oats.nitro == 0.6)) & (j % 7 != 0)],
        "cake": load("cake")[np.arange(270) % 11 > 1],
        "penicillin": load("Penicillin")[np.arange(144) % 5 != 0],
    }


@cache
def fitted(name):
    case = CASES[name]
    return mf.lmer(case["formula"], frames()[case["data"]], **(case["options"] or {}))


def assert_same_numbers(result, expected, rows=True):
    ours = result.to_frame().replace(np.inf, np.nan)
    if rows:
        assert sorted(map(str, ours.index)) == sorted(expected["rows"])
        ours = ours.rename(index=str).loc[expected["rows"]]
    for column, values in expected["columns"].items():
        values, name = np.array(values, dtype=float), column.replace("deviance", "-2*log(L)")
        if name.startswith(("Pr(", "p.value")):  # a tail magnifies relative errors
            assert_allclose(
                np.log(ours[name] + 1e-14), np.log(values + 1e-14), rtol=1e-3, atol=1e-3
            )
        else:
            assert_allclose(ours[name], values, rtol=1e-3, atol=1e-4, err_msg=name)


# lmerTest tests a factor that has another nested in it at that other's first level alone.
LMERTEST_IS_WRONG = {("nested-fixed", table) for table in ("anova2", "anova3", "anova_kr")}
# Here a p-value sits on a rounding edge, or lmerTest prints the formula otherwise than lme4.
OTHER_TEXT = {("gaps", "anova2"), ("gaps-ml", "satterthwaite")}
PAIRS = [(n, t) for n, c in CASES.items() for t in c["tables"] if (n, t) not in LMERTEST_IS_WRONG]


@pytest.mark.parametrize(("name", "table"), PAIRS)
def test_table(name, table):
    result, expected = TABLES[table](fitted(name)), CASES[name]["tables"][table]
    assert_same_numbers(result, expected)
    if table != "profile" and name != "empty-cell" and (name, table) not in OTHER_TEXT:
        assert_same_text(without_notes(result), expected["text"], rtol=1e-3)


@pytest.mark.parametrize("kind", [2, 3])
def test_a_main_effect_is_the_same_whether_another_is_nested_or_crossed(kind):
    nested = fitted("nested-fixed")
    crossed = nested.update("yield ~ N * Variety + (1 | Block)").anova(3).to_frame()
    ours = nested.update(contrasts={"N": "contr.sum"}).anova(kind).to_frame()
    assert_allclose(ours, nested.anova(kind).to_frame(), rtol=1e-3)
    if kind == 3:
        assert_allclose(ours.loc["Variety"], crossed.loc["Variety"], rtol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_robust_errors_shares_and_leverages(name):
    fit, case = fitted(name), CASES[name]
    assert_allclose(fit.hatvalues()[:5], case["hat"], rtol=1e-4)
    if case["robust"]:
        table = fit.summary(vcov="CR2").coefficients
        assert_allclose(table[["Std. Error", "df"]].T, list(case["robust"].values()), rtol=1e-4)
    if case["shares"]:
        assert_shares(fit, case["shares"])


def assert_shares(fit, expected):
    ours = fit.icc().to_frame().join(fit.r2().to_frame()).iloc[0]
    assert ours.to_dict() == pytest.approx(expected, rel=1e-3)


RESPONSES = {name: f"{name}(yield)" for name in ("log10", "log1p", "sqrt", "scale")}
RESPONSES["shifted"] = "log(yield + 1)"


@cache
def others():
    uneven, cbpp = frames()["uneven"], mf.datasets.load("cbpp")
    fit2, fit1 = fitted("uneven"), mf.lmer("yield ~ N + (1 | Block/Variety)", uneven)
    logged = mf.lmer("log(yield) ~ nitro * Variety + (1 | Block/Variety)", uneven)
    binomial = mf.glmer(
        "cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial"
    )
    poisson = mf.glmer("incidence ~ period + offset(log(size)) + (1 | herd)", cbpp, "poisson")
    means, by, L = fit2.emmeans("Variety"), fit2.emmeans("N", by="Variety"), np.eye(13)[4:6]
    at = logged.emmeans("Variety", by="nitro", at={"nitro": [0, 0.6]}, type="response")
    odds, step = binomial.emmeans("period", type="response"), fit2.step()
    with warnings.catch_warnings(action="ignore"):
        gap = fitted("empty-cell").emmeans("Variety")
        nested = mf.lmer("yield ~ Variety/N + x + (1 | Block)", frames()["empty"])
        within = mf.lmer("Reaction ~ f + Subject + (1 | Days)", frames()["gaps"])
    slope = mf.lmer("Reaction ~ Days + (0 + Days | Subject)", frames()["sleep"])
    undone = {}
    for name, y in RESPONSES.items():
        fit = mf.lmer(f"{y} ~ Variety + I(x > 4) + nitro + (1 | Block)", uneven)
        own = fit.emmeans("~ Variety | nitro", at={"x": 2, "nitro": 0.25}, type="response")
        undone |= {f"undone_{name}": own, f"undone_pairs_{name}": own.pairs()}
    return undone | {
        "nested": nested.emmeans("Variety"),
        "nested_levels": nested.emmeans("N"),
        "nested_overall": nested.emmeans("~ 1"),
        "nested_pairs": nested.emmeans("~ N | Variety").pairs(),
        "within": within.emmeans("f"),
        "step_slope": slope.step().random,
        "binomial": binomial,
        "poisson": poisson,
        "compare": mf.anova(fit1, fit2),
        "drop_f": fit2.drop1("F"),
        "joint": fit2.contest(L),
        "each": fit2.contest(L, joint=False),
        "shifted": fit2.contest(L, rhs=[5, -5]),
        "step_random": step.random,
        "step_fixed": step.fixed,
        "means": means,
        "pairs": means.pairs(),
        "holm": by.pairs("holm"),
        "fdr": by.pairs("fdr"),
        "bonferroni": means.pairs("bonferroni"),
        "pair_intervals": means.pairs().confint(),
        "by": by,
        "custom": means.contrast({"first": [1, -0.5, -0.5]}),
        "two": fit2.emmeans(["Variety", "N"]),
        "control": fit2.emmeans("N").contrast("trt.vs.ctrl", ref=0.2, adjust="sidak"),
        "kenward_roger": fit2.emmeans("Variety", ddf="Kenward-Roger"),
        "at": at,
        "ratios": at.pairs(),
        "gap": gap,
        "gap_pairs": gap.pairs("none"),
        "logits": binomial.emmeans("period"),
        "probabilities": odds,
        "odds": odds.pairs(),
        "rates": poisson.emmeans("period", type="response"),
        "binomial_drop": binomial.drop1(),
        "binomial_profile": binomial.confint(),
        "wald": fit1.confint(method="Wald"),
    }


@pytest.mark.parametrize("expected", R["others"], ids=lambda case: case["name"])
def test_other_table(expected):
    result = others()[expected["name"]]
    assert_same_numbers(result, expected, rows="SE" not in expected["columns"])
    # R names these rows and groups otherwise, its last digit decides the layout, or its note
    # gives one size for families that have several.
    otherwise = ("compare", "ratios", "shifted", "step_fixed", "binomial_profile", "nested_pairs")
    if expected["name"] not in otherwise:
        assert_same_text(without_notes(result), expected["text"], rtol=1e-3)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_shares_of_generalized_fits(family):
    assert_shares(others()[family], R["shares"][0][family])


def test_a_contrast_with_labels_goes_by_them():
    means = fitted("uneven").emmeans("Variety")
    values = means.to_frame().set_index("Variety").emmean
    given = {"Victory": 1, "Golden Rain": -1}
    found = means.contrast({"dict": given, "series": pd.Series(given)}).to_frame()
    assert_allclose(found.estimate, values["Victory"] - values["Golden Rain"])
    with pytest.raises(mf.MixedFormulaError, match="must name one of 'Golden Rain'"):
        means.contrast({"k": {"Victor": 1}})
    with pytest.raises(mf.MixedFormulaError, match="or a dict of coefficients"):
        means.contrast(np.array([1, -1, 0]), ref="Victory")
    with pytest.raises(mf.FormulaError, match=r"add \.pairs"):
        fitted("uneven").emmeans("pairwise ~ Variety")


def test_only_what_can_be_estimated_counts_in_a_family():
    pairs = fitted("empty-cell").emmeans("Variety", by="N").pairs("bonferroni")
    plain = fitted("empty-cell").emmeans("Variety", by="N").pairs("none").to_frame()
    sizes = plain.groupby("N", observed=True)["p.value"].transform("count")
    assert set(sizes) == {1, 3}
    assert_allclose(pairs.to_frame()["p.value"], (plain["p.value"] * sizes).clip(upper=1))
    assert "bonferroni method for varying family sizes" in str(pairs)
