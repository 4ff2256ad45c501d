"""The former home of what is now in `mixedformula.formula.data`."""

from mixedformula.formula.data.rows import check_finite, plural, row_numbers, subset_rows

__all__ = ["check_finite", "plural", "row_numbers", "subset_rows"]
