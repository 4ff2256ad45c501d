import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf


def test_a_text_response_has_a_warning_and_a_factor_a_note(sleep):
    sleep["answer"] = np.where(sleep.Reaction < 300, 'the "right" one', "wrong")
    with pytest.warns(mf.DataWarning, match="probability of 'wrong'") as seen:
        fit = mf.glmer("answer ~ Days + (1 | Subject)", sleep, "binomial")
    same, opposite = str(seen[0].message).split("response as ")[1].rstrip(".").split(" or ")
    assert_allclose(fit.update(f"{same} ~ .").fixef(), fit.fixef())
    assert_allclose(fit.update(f"{opposite} ~ .").fixef(), -fit.fixef(), rtol=1e-4)
    declared = fit.update(data=sleep.astype({"answer": "category"}))
    for text in (str(fit), str(declared.summary()), declared.summary().to_markdown()):
        assert "is failure and 'wrong' is success" in text
    assert len(seen) == 1
    assert len(fit.drop1().to_frame()) == len(fit.bootMer(lambda f: f.fixef(), 2, 1).t0) == 2


def test_labels_made_in_the_formula_have_a_warning_if_success_is_the_false_one(sleep):
    formula = "ifelse(Reaction < 300, {!r}, {!r}) ~ Days + (1 | Subject)"
    meant = mf.glmer(formula.format("yes", "no"), sleep, "binomial")
    with pytest.warns(mf.DataWarning, match="probability of 'slow'"):
        opposite = mf.glmer(formula.format("fast", "slow"), sleep, "binomial")
    assert_allclose(opposite.fixef(), -meant.fixef(), rtol=1e-4)
