"""The options of the table of several fits, with numbers from lmerTest and performance."""

import html
import re

import pytest

import mixedformula as mf
from tests.support import MARKUP


def test_intervals_p_values_and_shares_of_variance(slopes, herds):
    options = {"conf_int": True, "p_values": True, "icc": True, "r2": True, "decimals": 2}
    table = mf.side_by_side(slopes, herds, names=["a", "b"], exponentiate=True, **options)
    frame = table.to_frame()
    assert list(frame) == ["a", "a 95% CI", "a p", "b", "b 95% CI", "b p"]
    assert frame.loc["Estimate"].tolist() == ["coefficient", "", "", "odds ratio", "", ""]
    assert frame.loc["Days"].tolist() == ["10.47", "7.21 to 13.73", "<0.001", "", "", ""]
    assert frame.loc["period2"].tolist() == ["", "", "", "0.37", "0.20 to 0.68", "0.001"]
    assert frame.loc["sd (Intercept) | herd", "b"] == "0.64"
    shares = frame.loc[["ICC", "Marginal R\u00b2", "Conditional R\u00b2"], "a"]
    assert shares.tolist() == ["0.72", "0.28", "0.80"]
    assert "In a, intervals and tests use the t distribution with Satterthwaite" in str(table)
    assert "In b, the estimate for (Intercept) is the baseline odds." in str(table)
    headings = table.to_markdown().splitlines()[0].split("|")[2:-1]
    assert [heading.strip() for heading in headings] == ["a", "95% CI", "p", "b", "95% CI", "p"]


def test_standard_errors_can_stay_beside_intervals(slopes):
    table = mf.side_by_side(slopes, conf_int=True, conf_level=0.9, se=True, decimals=1).to_frame()
    assert table.loc["Days"].to_dict() == {"fit1": "10.5 (1.5)***", "fit1 90% CI": "7.8 to 13.2"}


def test_labels_reach_interactions_and_random_terms(slopes):
    other = slopes.update(". ~ I(Days + 0) + I(Days + 0):I(Days > 4) + (1 | Subject)")
    labels = {"Days": "Day", "I(Days + 0)": "Day", "I(Days > 4)TRUE": "Late", "Subject": "Driver"}
    table = mf.side_by_side(slopes, other, labels=labels | {"sigma": "Residual SD"}).to_frame()
    assert list(table.index[:9]) == [
        "(Intercept)",
        "Day",
        "Day \u00d7 Late",
        "sd (Intercept) | Driver",
        "cor (Intercept), Day | Driver",
        "sd Day | Driver",
        "Residual SD",
        "Observations",
        "Groups: Driver",
    ]
    assert all(table.loc["Day"])


def test_two_coefficients_under_one_label_are_both_shown(herds):
    table = mf.side_by_side(herds, labels={"period2": "x", "period3": "x"}, se=False, decimals=2)
    assert table.to_frame().loc["x", "fit1"].tolist() == ["-0.99**", "-1.13***"]


def test_labels_stay_text_in_cells_headings_and_notes(slopes, herds):
    labels = dict(zip(["(Intercept)", "Days", "herd"], MARKUP, strict=True))
    options = {"labels": labels, "exponentiate": True, "p_values": True}
    table = mf.side_by_side(slopes, herds, names=MARKUP[1:], **options)
    page, markdown, latex = table.to_html(), table.to_markdown(), table.to_latex()
    assert all(html.escape(label) in page for label in MARKUP)
    assert "<b>" not in page + markdown + latex
    assert not re.search(r"(?<!\\)[$%_]", latex)
    assert not re.search(r"(?<!\\)[$_]", markdown)
    for text, mark, count in ((markdown, r"\|", 6), (latex, "&", 4)):
        assert {len(re.findall(rf"(?<!\\){mark}", line)) for line in text.split("\n")} == {0, count}


def test_a_fit_without_an_icc_has_a_blank_and_a_note(herds):
    cauchit = herds.update(family=mf.families.Binomial("cauchit"))
    table = mf.side_by_side(herds, cauchit, icc=True)
    assert table.to_frame().loc["ICC", "fit2"] == ""
    assert str(table).endswith("In fit2, the ICC is not defined.")
    with pytest.raises(mf.MixedFormulaError, match="no residual variance"):
        mf.side_by_side(cauchit, icc=True)


def test_rows_keep_their_order_when_a_baseline_comes_first(slopes, sleep):
    plain = mf.lm("Reaction ~ Days", sleep)
    table = mf.side_by_side(plain, slopes, plain, plain, icc=True, r2=True)
    assert list(table.to_frame().index[5:8]) == ["sigma", "ICC", "Marginal R\u00b2"]
    assert "In fit1, fit3 and fit4, the ICC is not defined." in str(table).splitlines()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"days": "Day"}}, "Did you mean 'Days'"),
        ({"labels": ["a"]}, "go in names="),
        ({"labels": {"Days": 1}}, "must be text"),
        ({"digits": 3, "decimals": 2}, "either digits"),
        ({"decimals": -1}, "decimals must be a whole number"),
        ({"conf_level": 0.9}, "Add conf_int=True"),
        ({"p_values": "no"}, "True or False"),
    ],
)
def test_bad_options_are_refused(slopes, options, message):
    with pytest.raises(mf.MixedFormulaError, match=message):
        mf.side_by_side(slopes, **options)


def test_a_fit_without_tests_is_not_passed_off_as_having_no_effects(slopes):
    line = slopes.update("Reaction ~ Days")
    assert "In fit2, the coefficients were not tested" in str(mf.side_by_side(line, slopes))
    assert "not tested" not in str(mf.side_by_side(line, slopes, ddf="Satterthwaite"))
    assert "not tested" not in str(mf.side_by_side(slopes, slopes))
