"""The former home of what is now in `mixedformula.formula.data`."""

from mixedformula.formula.data.columns import misread_number, read_column, warn_of_twins

__all__ = ["misread_number", "read_column", "warn_of_twins"]
