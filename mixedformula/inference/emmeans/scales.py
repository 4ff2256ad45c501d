"""The scale on which a model is linear, and the way back to that of its response."""

from dataclasses import dataclass, replace

import numpy as np

from mixedformula._types import Floats
from mixedformula.families.links import LINKS, mean_derivative
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.generalized_estimates import GeneralizedEstimates
from mixedformula.formula.evaluation.evaluator import builtin_name
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.tree import Chain, FunctionCall, Name, Number

# Each function of a response as a link, with its `factor` and its `shift`.
UNDONE = {
    "log": ("log", 1.0, 0.0),
    "log2": ("log", np.log(2), 0.0),
    "log10": ("log", np.log(10), 0.0),
    "log1p": ("log", 1.0, 1.0),
    "sqrt": ("sqrt", 1.0, 0.0),
    "scale": ("identity", 1.0, 0.0),
}


@dataclass(frozen=True)
class Scale:
    """The response is the inverse link of `factor` times a value, less `shift`.

    `name` is emmeans' for the scale, and `back` its name for a value that is taken back.
    """

    name: str
    back: str
    link: str
    factor: float = 1.0
    shift: float = 0.0

    def undone(self, values: Floats) -> Floats:
        """On the response's scale."""
        with np.errstate(all="ignore"):
            return LINKS[self.link].mean(self.factor * values) - self.shift

    def slope(self, values: Floats) -> Floats:
        """The derivative of `undone`."""
        with np.errstate(all="ignore"):
            return self.factor * mean_derivative(LINKS[self.link], self.factor * values)

    def of_differences(self) -> "Scale | None":
        """That of a difference, if it stands for a ratio."""
        if self.link == "logit":
            return Scale("log odds ratio", "odds.ratio", "log")
        if self.link != "log" or self.name == "log1p":
            return None
        return replace(self, name=self.name.partition("(")[0], back="ratio", shift=0.0)


def scale_of(estimates: Estimates) -> Scale | None:
    """The link, or a linear model's own transformation; None if there is none to undo."""
    if isinstance(estimates, GeneralizedEstimates):
        family = estimates.state.family
        scale = Scale(family.link, family._mean_name, family.link)
        return None if family.link == "identity" else scale
    left, recipe = estimates.design.formula.left, estimates.design.recipe
    if not isinstance(left, FunctionCall) or left.function in recipe.functions:
        return None
    if (name := builtin_name(left.function)) not in UNDONE:
        return None
    scale = Scale(name, "response", *UNDONE[name])
    match left.operands:
        case (Name(), *_) if name == "scale":
            (center,), (sd,) = (recipe.state[deparse(left)][key] for key in ("center", "scale"))
            return replace(scale, name=f"scale({center:.3g}, {sd:.3g})", factor=sd, shift=-center)
        case (Name(),):
            return scale
        case (Chain((Name(), Number(value, text)) | (Number(value, text), Name()), ("+",)),):
            if name not in ("scale", "log1p"):
                return replace(scale, name=f"{name}(mu + {text})", shift=value)
    return None
