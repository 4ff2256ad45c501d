import pytest
from hypothesis import given
from hypothesis import strategies as st

import mixedformula as mf
from mixedformula.formula import parse_formula
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.parser import parse_sides

ATOMS = st.sampled_from(["x", "x.1", "`a b`", "`TRUE`", "2", "1e5", ".5", "'it\\'s'", "True", "é"])
SIGNS = st.sampled_from(["+", "-", "*", "/", ":", "^", "**", "%in%", "%%", "|", "&", "<=", "=="])
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, SIGNS, inner),
        st.builds("({})".format, inner),
        st.builds("{}{}".format, st.sampled_from("-!+"), inner),
        st.builds("f({}, k={})".format, inner, inner),
    ),
    max_leaves=12,
)


@given(EXPRESSIONS)
def test_a_deparsed_expression_parses_to_the_same_tree(text):
    tree = parse_sides(text)[0]
    assert parse_sides(deparse(tree))[0] == tree


@given(st.lists(st.sampled_from([*"()|~+-*/:^,=.01`'", "x", "g", "||", "diag(", "offset(", " "])))
def test_nonsense_raises_only_our_own_error(pieces):
    try:
        formula = parse_formula("y ~ (1 | g) + " + "".join(pieces))
    except mf.FormulaError:
        return
    assert formula.bars[0].text == "(1 | g)"


def test_a_syntax_error_has_a_caret_under_the_place():
    with pytest.raises(mf.FormulaError) as caught:
        parse_formula("y ~ x + * z + (1 | g)")
    assert str(caught.value).endswith("\n    y ~ x + * z + (1 | g)\n            ^")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x * (1 | g)", r"x \+ \(1 \| g\), or x \+ \(x \| g\)"),
        ("y ~ x:(1 | g)", r"x \+ \(1 \| g\)"),
        ("~ x + (1 | g)", "no response"),
        ("y ~ x - (1 | g)", "subtracted"),
        ("y ~ (1 | g", r"Expected '\)'"),
        ("y ~ (1 | g | h)", "one bar"),
        ("y ~ (0 | g)", "no effects"),
        ("y ~ (1 | 1)", "name the column"),
        ("y ~ 2 * x + (1 | g)", r"I\(2 \* x\)"),
        ("y ~ x^0.5 + (1 | g)", "whole number"),
        ("y ~ my var + (1 | g)", "backticks"),
        ("y ~ d$x + (1 | g)", "column alone"),
        ("y ~ x:offset(z) + (1 | g)", "offset"),
        ("y ~ cs(x | g, hom = 2)", "hom = TRUE"),
        ("y ~ diag(x || g)", "single bar"),
        (["y ~ x"], "must be text"),
    ],
)
def test_errors_name_the_cause(formula, message):
    with pytest.raises(mf.FormulaError, match=message):
        parse_formula(formula)


def names(count):
    return " + ".join(f"x{k}" for k in range(count))


@pytest.mark.parametrize(
    ("right", "limit"),
    [
        ("x + " * 5000 + "x", "20,000"),
        ("(" * 101 + "x" + ")" * 101, "100 levels"),
        ("I(" * 101 + "x" + ")" * 101, "100 levels"),
        ("-" * 2000 + "x", "100 levels"),
        ("x" + "^x" * 2000, "100 levels"),
        ("I(" + "(x | x & x + x * " * 90 + "x" + ")" * 91, "100 levels"),
        (names(40).replace("+", "*"), "10,000 terms"),
        (f"({names(1000)})^1000", "10,000 terms"),
        (f"(1 | {names(2000).replace(' + ', '/')})", "10,000 terms"),
    ],
    ids=range(9),
)
def test_limits(right, limit):
    with pytest.raises(mf.FormulaError, match=limit):
        parse_formula(f"y ~ {right} + (1 | g)")


def test_formulas_within_the_limits(frame):
    assert len(parse_formula(f"y ~ {names(2400)} + (1 | g)").fixed.terms) == 2400
    deep = mf.lFormula("y ~ " + "abs(1 + " * 100 + "x" + ")" * 100 + " + (1 | g)", frame)
    assert deep.X.iloc[:, 1].tolist() == pytest.approx((frame.x + 100).tolist())


def test_structures_and_their_defaults():
    bars = parse_formula(
        "y ~ us(x|g) + diag(x|g) + cs(x|g, hom=TRUE) + ar1(x|g) + ar1(x|h, hom=F)"
    ).bars
    expected = [("us", False), ("diag", False), ("cs", True), ("ar1", True), ("ar1", False)]
    assert [(bar.structure, bar.hom) for bar in bars] == expected


def test_a_mixed_model_with_no_bar_is_shown_one(sleep):
    with pytest.raises(mf.FormulaError, match=r"Reaction ~ Days \+ \(1 \| group\)"):
        mf.lmer("Reaction ~ Days", sleep)
