import numpy as np
import pandas as pd

from mixedformula._numbers import format_numbers, number_text
from mixedformula.report.abbreviate import abbreviate
from mixedformula.report.coefficients import coefficient_lines
from mixedformula.report.layout import matrix_lines, vector_lines
from tests.support import reference

CASES = reference("formats")


def test_vectors_of_numbers():
    for case in CASES["vectors"]:
        values = np.array(case["x"], dtype=float)
        assert format_numbers(values, case["digits"], case["nsmall"]) == case["text"], case


def test_single_numbers():
    values = [1.0, 100000.0, 123456.0, 0.1 + 0.2, 1e-5, -0.0, np.inf]
    assert [number_text(x) for x in values] == ["1", "1e+05", "123456", "0.3", "1e-05", "0", "Inf"]


def test_abbreviations():
    for case in CASES["abbreviations"]:
        assert abbreviate(case["names"], case["size"]) == case["short"], case


def test_tables_of_coefficients():
    for case in CASES["tables"]:
        table = pd.DataFrame(case["values"], case["rows"], case["columns"], dtype=float)
        assert coefficient_lines(table, case["digits"]) == case["text"], case


def test_named_vectors():
    for case in CASES["named"]:
        assert vector_lines(case["names"], case["cells"], gap=2) == case["text"], case


def test_wide_characters_take_two_columns_and_line_breaks_none():
    lines = matrix_lines(["東京", "a\nb"], ["x"], [["1", "2"]], right=True)
    assert lines == ["     x", "東京 1", "a\\nb 2"]


def test_a_name_that_is_still_too_long_loses_all_its_spaces():
    assert abbreviate(["I(Days - 10)"], 11) == ["I(Days-10)"]  # as in R
