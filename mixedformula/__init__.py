"""lme4 for Python: mixed models from R's formulas, with R's numbers and tables."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from mixedformula._version import __version__ as __version__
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

if _TYPE_CHECKING:
    from mixedformula import components, datasets, families
    from mixedformula.models.comparison import PBmodcomp, anova
    from mixedformula.models.control import GlmerControl, LmerControl
    from mixedformula.models.glmer import glmer, glmer_nb
    from mixedformula.models.lformula import lFormula
    from mixedformula.models.lmer import lmer
    from mixedformula.models.loading import load
    from mixedformula.models.many.entry import lmer_many
    from mixedformula.models.mixedlm.arrays import VCSpec
    from mixedformula.models.mixedlm.model import MixedLM
    from mixedformula.models.mixedlm.params import MixedLMParams
    from mixedformula.models.nlmer import nlmer
    from mixedformula.models.simulate import simulate
    from mixedformula.models.tidy import side_by_side

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FitError",
    "FormulaError",
    "GlmerControl",
    "LmerControl",
    "MixedFormulaError",
    "MixedFormulaWarning",
    "MixedLM",
    "MixedLMParams",
    "PBmodcomp",
    "RankDeficiencyWarning",
    "SingularFitWarning",
    "VCSpec",
    "anova",
    "components",
    "datasets",
    "families",
    "glmer",
    "glmer_nb",
    "lFormula",
    "lmer",
    "lmer_many",
    "load",
    "nlmer",
    "side_by_side",
    "simulate",
]

# Each name's module, which is imported on first use so that importing the package is quick.
_HOMES = {
    "GlmerControl": "models.control",
    "LmerControl": "models.control",
    "MixedLM": "models.mixedlm.model",
    "MixedLMParams": "models.mixedlm.params",
    "PBmodcomp": "models.comparison",
    "VCSpec": "models.mixedlm.arrays",
    "anova": "models.comparison",
    "components": None,
    "datasets": None,
    "families": None,
    "glmer": "models.glmer",
    "glmer_nb": "models.glmer",
    "lFormula": "models.lformula",
    "lmer": "models.lmer",
    "lmer_many": "models.many.entry",
    "load": "models.loading",
    "nlmer": "models.nlmer",
    "side_by_side": "models.tidy",
    "simulate": "models.simulate",
}


def __dir__() -> list[str]:
    return __all__


if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = _import_module(f"{__name__}.{_HOMES[name] or name}")
        globals()[name] = value = getattr(module, name) if _HOMES[name] else module
        return value
