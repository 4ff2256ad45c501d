"""Printing results as R does, in text, markup and plots. No statistic is estimated here."""

from mixedformula.report.random_effects import (
    GroupTables,
    RandomEffects,
    TermCovariance,
    VarianceComponents,
)
from mixedformula.report.summary import FitDescription, Summary, fit_blocks, fit_text
from mixedformula.report.table import NamedTable, Table

__all__ = [
    "FitDescription",
    "GroupTables",
    "NamedTable",
    "RandomEffects",
    "Summary",
    "Table",
    "TermCovariance",
    "VarianceComponents",
    "fit_blocks",
    "fit_text",
]
