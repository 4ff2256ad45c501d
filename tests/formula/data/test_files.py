"""Files as people save them, through pandas.read_csv: the clean fit, or the cause."""

import io

import pandas as pd
import pytest

import mixedformula as mf

FORMULA = "yield ~ nitro + Variety + (1 | Block/Variety)"
CLEAN = mf.datasets.load("Oats").to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)


def fit_of(text):
    return mf.lmer(FORMULA, pd.read_csv(io.BytesIO(text.encode())))


@pytest.mark.parametrize(
    "text",
    ["\ufeff" + CLEAN, CLEAN.replace("\n", "\r\n"), CLEAN + ",,,\n\n", CLEAN.replace("\n", ",\n")],
)
def test_harmless_forms_give_the_clean_fit(text):
    assert fit_of(text).REMLcrit() == pytest.approx(578.892, abs=1e-3)


@pytest.mark.parametrize(
    "twin",
    [
        "Victory.",
        "\uff36ictory",
        "Victory\u200b",
        "\x1b[32mVictory\x1b[0m",
        "<b>Victory</b>&nbsp;",
        "**Victory**",
        '"Victory\nsecond line"',
    ],
)
def test_a_label_in_another_form_is_named(twin):
    with pytest.warns(mf.DataWarning, match="Variety has the labels.*'Victory'"):
        fit_of(CLEAN.replace("Victory", twin, 1))


def test_composed_and_decomposed_accents_are_told_apart_in_the_warning():
    with pytest.warns(mf.DataWarning, match=r"(?=.*\\xe9)(?=.*e\\u0301)"):
        fit_of(CLEAN.replace("Victory", "Vire\u0301", 1).replace("Victory", "Vir\xe9"))


def test_grades_and_decimals_are_not_twins(sleep):
    labels = ["A", "A*", "A+", "A-", "1.0", "10", "1 11", "11 1", "<5", ">5"]
    assert len(mf.lFormula("Reaction ~ (1 | g)", sleep.assign(g=labels * 18)).cnms) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace(",", ";"), "read the file with sep=';'"),
        (CLEAN.replace(",", "\t"), r"sep='\\t'"),
        (f"Field trial,,,\n{CLEAN}", "lines above its header"),
        (f"{HEADER}\n,,cwt,lb\n{BODY}", "it has the cell 'lb'"),
        (CLEAN.replace(",111", ",\uff11\uff11\uff11"), "it has the cell '\uff11"),
    ],
)
def test_a_misread_file_gets_its_cause(text, message):
    with pytest.raises(mf.DataError, match=message):
        fit_of(text)


@pytest.mark.parametrize("term", ["I(1 - f)", "f", "relevel(f, 1)", "dummy(f)", "as.numeric(f)"])
def test_a_factor_with_no_levels_gets_our_own_error(sleep, term):
    with pytest.raises(mf.DataError):
        mf.lFormula(
            f"Reaction ~ {term} + (1 | Subject)", sleep.assign(f=pd.Categorical([None] * 180))
        )
