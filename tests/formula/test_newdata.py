import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf
from mixedformula.formula import build_design, new_design, select_terms


@pytest.mark.parametrize("label", [10, "10", 10.0])
def test_labels_match_across_types(frame, label):
    design = build_design("y ~ factor(k) + (1 | id)", frame)
    new = new_design(design, {"k": [label], "id": [label]}, terms=[0])
    assert new.X.tolist() == [[1, 0, 1]]
    assert design.terms[0].group.labels[new.codes[0]].tolist() == [10]


def test_only_the_columns_in_use_are_needed(frame):
    design = build_design("y ~ x + (z | g)", frame)
    assert new_design(design, {"x": [2.0]}, terms=[]).X.tolist() == [[1, 2]]
    with pytest.raises(mf.DataError, match="new data have no column 'z'"):
        new_design(design, {"x": [2.0], "g": ["g1"]}, terms=[0])


def test_new_and_missing_levels(frame):
    design = build_design("y ~ f + (1 | g)", frame)
    data = {"f": ["u", "v", "w", None], "g": ["g2", "other", None, "g1"]}
    new = new_design(design, data, terms=[0], allow_new_levels=True)
    assert new.codes[0].tolist() == [1, -1, -1, 0]
    assert new.missing.tolist() == [False, False, False, True]
    with pytest.raises(mf.DataError, match="g has the new level 'other'"):
        new_design(design, data, terms=[0])
    with pytest.raises(mf.DataError, match="f has the new level 'q'"):
        new_design(design, {"f": ["q"]}, terms=[], allow_new_levels=True)


def test_offsets(frame):
    named = build_design("y ~ offset(log(x)) + (1 | g)", frame, offset="z")
    assert_allclose(new_design(named, frame[:3], terms=[]).offset, named.offset[:3])
    given = build_design("y ~ (1 | g)", frame, offset=frame.z.to_numpy())
    with pytest.raises(mf.DataError, match="pass offset="):
        new_design(given, frame[:2], terms=[])
    with pytest.raises(mf.DataError, match="offset is infinite in 1 row"):
        new_design(given, frame[:2], terms=[], offset=[0, np.inf])
    offset = np.array([1, np.nan])
    new = new_design(given, frame[:2], terms=[], offset=offset)
    assert new.missing.tolist() == [False, True]
    assert not np.shares_memory(new.offset, offset)


@pytest.mark.parametrize(
    ("re_form", "positions"),
    [(None, [0, 1]), ("~0", []), ("NA", []), (np.nan, []), ("~ (1 + x | h)", [1])],
)
def test_select_terms(frame, re_form, positions):
    assert select_terms(build_design("y ~ (x | h) + (1 | g)", frame), re_form) == positions


def test_a_term_that_is_not_in_the_model(frame):
    design = build_design("y ~ (x | h)", frame)
    with pytest.raises(mf.FormulaError, match=r"no term \(z \| h\).*\(x \| h\)"):
        select_terms(design, "~ (z | h)")
    with pytest.raises(mf.FormulaError, match=r"only a part of \(x \| h\)"):
        select_terms(design, "~ (1 | h)")


def test_prediction_can_take_part_of_a_term(slopes):
    row = {"Days": [1], "Subject": ["308"]}
    for part, in_r in [("1", 264.13096), ("0 + Days", 271.07136)]:
        re_form = f"~ ({part} | Subject)"
        assert slopes.predict(row, re_form=re_form)[0] == pytest.approx(in_r, abs=1e-4)
        assert slopes.predict(re_form=re_form)[1] == pytest.approx(in_r, abs=1e-4)
    with pytest.raises(mf.FormulaError, match="only a part"):
        slopes.predict(row, re_form="~ (1 | Subject)", interval="prediction")
    with pytest.raises(mf.FormulaError, match="only a part"):
        slopes.simulate(re_form="~ (1 | Subject)")
