"""lme4 for Python: mixed models from R's formulas, with R's numbers and tables."""

from mixedformula import datasets
from mixedformula.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FitError,
    FormulaError,
    MixedFormulaError,
    MixedFormulaWarning,
    RankDeficiencyWarning,
    SingularFitWarning,
)
from mixedformula.models.control import LmerControl
from mixedformula.models.lformula import lFormula
from mixedformula.models.lmer import lmer

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FitError",
    "FormulaError",
    "LmerControl",
    "MixedFormulaError",
    "MixedFormulaWarning",
    "RankDeficiencyWarning",
    "SingularFitWarning",
    "datasets",
    "lFormula",
    "lmer",
]
