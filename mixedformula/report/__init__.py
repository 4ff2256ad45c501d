"""R's tables, as text and in notebooks. There are no statistics here."""

from mixedformula.report.random_effects import GroupTables, RandomEffects, TermCovariance, VarCorr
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
    "VarCorr",
    "fit_blocks",
    "fit_text",
]
