"""Slopes, weights, contrasts, effect sizes and joint tests have emmeans' numbers and text."""

import numpy as np
import pandas as pd
import pytest

from mixedformula.inference.emmeans.comparisons import simple_contrasts
from tests.support import assert_same_text, reference, without_notes

CASES = {case["name"]: case for case in reference("means")["cases"]}
BOTH, PROPORTIONAL = ["Variety", "N"], {"weights": "proportional"}


def slopes(fit, specs="Variety", **options):
    return fit.emtrends(specs, var="nitro", **options)


CALLS = {
    "slopes": ("straight", slopes),
    "pairs of slopes": ("straight", lambda fit: slopes(fit).pairs()),
    "tests of slopes": ("straight", lambda fit: slopes(fit).contrast("identity")),
    "slopes of a polynomial": (
        "curved",
        lambda fit: slopes(fit, "~ Variety | nitro", at={"nitro": [0.1, 0.5]}),
    ),
    "slopes through a logarithm": ("logged", slopes),
    "slopes along a logarithm": (
        "logged",
        lambda fit: fit.emtrends("Variety", var="log(nitro+0.1)"),
    ),
    "slopes of a spline": (
        "spline",
        lambda fit: slopes(fit, "nitro", at={"nitro": [0, 0.25, 0.6]}),
    ),
    "weighted slopes": ("three", lambda fit: slopes(fit, **PROPORTIONAL)),
    "Kenward-Roger slopes": ("straight", lambda fit: slopes(fit, ddf="Kenward-Roger")),
    "slopes of log odds": ("sized", lambda fit: fit.emtrends("big", var="size")),
    "proportional weights": ("crossed", lambda fit: fit.emmeans("N", **PROPORTIONAL)),
    "proportional weights at some levels": (
        "crossed",
        lambda fit: fit.emmeans("Variety", at={"N": ["0", "0.2"]}, **PROPORTIONAL),
    ),
    "proportional weights of two factors": (
        "three",
        lambda fit: fit.emmeans("nitro", at={"nitro": [0, 0.5]}, **PROPORTIONAL),
    ),
    "proportional weights of an indicator": (
        "indicator",
        lambda fit: fit.emmeans("Variety", **PROPORTIONAL),
    ),
    "proportional weights with nesting": (
        "nested",
        lambda fit: fit.emmeans("Variety", **PROPORTIONAL),
    ),
    "cell weights": ("crossed", lambda fit: fit.emmeans("N", weights="cells")),
    "cell weights with an empty cell": ("empty", lambda fit: fit.emmeans("N", weights="cells")),
    "cell weights of a binomial": (
        "herds",
        lambda fit: fit.emmeans("period", weights="cells", type="response"),
    ),
    "offset": ("rates", lambda fit: fit.emmeans("period", offset=np.log(100), type="response")),
    "reversed pairs": ("crossed", lambda fit: fit.emmeans("N").pairs(reverse=True)),
    "polynomial contrasts": ("crossed", lambda fit: fit.emmeans("N", "Variety").contrast("poly")),
    "effects": ("crossed", lambda fit: fit.emmeans("N").contrast()),
    "effects as ratios": (
        "rates",
        lambda fit: fit.emmeans("period", type="response").contrast("eff"),
    ),
    "interaction of pairs": (
        "crossed",
        lambda fit: fit.emmeans(BOTH).contrast(interaction="pairwise"),
    ),
    "interaction of two kinds": (
        "crossed",
        lambda fit: fit.emmeans(BOTH).contrast(interaction=["consec", "poly"]),
    ),
    "interaction with a control": (
        "crossed",
        lambda fit: fit.emmeans(BOTH).contrast(interaction={"N": "trt.vs.ctrl", "Variety": "eff"}),
    ),
    "interaction within groups": (
        "three",
        lambda fit: fit.emmeans("~ Variety * nitro | late", at={"nitro": [0, 0.5]}).contrast(
            interaction="revpairwise"
        ),
    ),
    "ratios of odds ratios": (
        "herds",
        lambda fit: fit.emmeans(["period", "big"], type="response").contrast(
            interaction="pairwise"
        ),
    ),
    "effect sizes": ("crossed", lambda fit: fit.emmeans("N").eff_size(20, 30)),
    "effect sizes within groups": (
        "crossed",
        lambda fit: fit.emmeans("Variety", "N").eff_size(20, 5, method="consec"),
    ),
    "joint tests": ("crossed", lambda fit: fit.joint_tests()),
    "joint tests within groups": ("crossed", lambda fit: fit.joint_tests("N")),
    "joint tests of a covariate": ("three", lambda fit: fit.joint_tests()),
    "joint tests of a curve": ("curved", lambda fit: fit.joint_tests(at={"nitro": [0, 0.2, 0.6]})),
    "joint tests of dependent contrasts": (
        "straight",
        lambda fit: fit.joint_tests(at={"nitro": [0, 0.2, 0.6]}),
    ),
    "joint tests with an empty cell": ("empty", lambda fit: fit.joint_tests()),
    "joint tests with an empty cell, within groups": ("empty", lambda fit: fit.joint_tests("N")),
    "joint tests with nesting": ("nested", lambda fit: fit.joint_tests()),
    "joint tests of a binomial": ("herds", lambda fit: fit.joint_tests()),
    "joint tests through a logarithm": ("sized", lambda fit: fit.joint_tests()),
}


@pytest.mark.parametrize("name", CASES)
def test_a_table_is_that_of_emmeans(name, fits):
    model, call = CALLS[name]
    table, expected = call(fits(model)), CASES[name]["columns"]
    frame = table.to_frame()
    assert list(frame) == list(expected)
    # emmeans takes the fewest df of a term's contrasts, where we combine them as lmerTest does.
    has_other_df = "df2" in frame and np.isfinite(frame.df2).all() and model != "empty"
    for column, values in expected.items():
        if isinstance(values[0], str):
            if frame[column].dtype.kind != "f":
                assert frame[column].astype(str).tolist() == [value.strip() for value in values]
        elif not (has_other_df and column in ("df2", "p.value")):
            values = np.array([np.inf if value is None else value for value in values])
            floor = 6e-4 if column == "F.ratio" else 1e-6  # emmeans rounds the F ratio
            np.testing.assert_allclose(frame[column], values, 1e-3, floor, err_msg=column)
    if not has_other_df:
        assert_same_text(without_notes(table), CASES[name]["text"])


def test_polynomial_contrasts_have_the_integers_of_emmeans():
    for expected in reference("means")["polynomials"]:
        levels = pd.DataFrame({"dose": range(len(expected[0]))})
        np.testing.assert_allclose(simple_contrasts("poly", levels, None)[1], expected, atol=1e-6)
