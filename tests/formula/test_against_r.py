import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixedformula as mf
from mixedformula.formula import build_design, new_design, parse_formula, update_formula
from mixedformula.formula.data.collation import collation_order
from tests.support import design_data, fingerprint, reference

CASES = reference("formulas")
DATA = design_data()
pytestmark = pytest.mark.filterwarnings("ignore::mixedformula.MixedFormulaWarning")


@pytest.mark.parametrize("case", CASES["designs"], ids=lambda case: case["formula"])
def test_design_is_lme4s(case):
    design = mf.lFormula(case["formula"], DATA, contrasts=case["contrasts"])
    assert list(design.X.columns) == case["names"]
    assert len(design.X) == case["rows"]
    assert [list(term) for term in design.cnms] == case["cnms"]
    assert_allclose(fingerprint(design.X.to_numpy()), case["X"], rtol=1e-9, atol=1e-9)
    assert_allclose(fingerprint(design.Z), case["Z"], atol=1e-9)
    assert_allclose(fingerprint(design.y.to_numpy()), case["y"][0], atol=1e-9)


@pytest.mark.parametrize("case", CASES["designs"][110:], ids=lambda case: case["formula"])
def test_old_rows_as_new_data_get_the_same_columns(case):
    design = build_design(case["formula"], DATA, contrasts=case["contrasts"])
    for rows in ([4], [7, 2, 30]):
        every = range(len(design.terms))
        data = DATA.iloc[design.rows[rows]].drop(columns="y")
        new = new_design(design, data, terms=every, allow_new_levels=False, offset=None)
        assert_allclose(new.X, design.X[rows], atol=1e-12)
        for term, values, codes in zip(design.terms, new.values, new.codes, strict=True):
            assert_allclose(values, term.values[rows], atol=1e-12)
            assert np.array_equal(codes, term.group.codes[rows])


def test_long_formulas_break_where_r_breaks_them():
    for case in CASES["deparsed"]:
        assert list(parse_formula(case["formula"]).lines) == case["lines"]


@pytest.mark.parametrize("case", CASES["updates"], ids=lambda case: case["new"])
def test_update(case):
    assert update_formula(parse_formula(case["old"]), case["new"]) == case["text"]


def test_text_sorts_as_in_an_english_session():
    for ordered in CASES["collations"]:
        labels = sorted(ordered)
        assert [labels[k] for k in collation_order(labels)] == ordered
