"""The scale on which a model is linear, and the way back from it to the response's units."""

from dataclasses import dataclass, replace

import numpy as np

from mixedformula._types import Floats
from mixedformula.families import Family
from mixedformula.families.links import LINKS, mean_derivative
from mixedformula.formula import Design
from mixedformula.formula.evaluation.evaluator import builtin_name
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.tree import Chain, FunctionCall, Name, Number

# Each function of a response that can be undone, with the `link`, `factor` and `shift` of a Scale.
REVERSIBLE_FUNCTIONS = {
    "log": ("log", 1.0, 0.0),
    "log2": ("log", np.log(2), 0.0),
    "log10": ("log", np.log(10), 0.0),
    "log1p": ("log", 1.0, 1.0),
    "sqrt": ("sqrt", 1.0, 0.0),
    "scale": ("identity", 1.0, 0.0),
}


@dataclass(frozen=True)
class Scale:
    """A scale whose value x stands for the response inverse_link(factor * x) - shift.

    Attributes
    ----------
    name : str
        What emmeans calls the scale, such as "logit".
    heading : str
        What emmeans calls a value that is taken back to the response's units, such as "prob".
    link : str
        The name of the link in that formula.
    factor, shift : float
        The two constants in that formula.
    """

    name: str
    heading: str
    link: str
    factor: float = 1.0
    shift: float = 0.0

    def to_response(self, values: Floats) -> Floats:
        """Return values of this scale in the response's units."""
        with np.errstate(all="ignore"):
            return LINKS[self.link].mean(self.factor * values) - self.shift

    def derivative(self, values: Floats) -> Floats:
        """Return the derivative of `to_response` at some values."""
        with np.errstate(all="ignore"):
            return self.factor * mean_derivative(LINKS[self.link], self.factor * values)

    def of_differences(self) -> "Scale | None":
        """Return the scale of a difference of two values if it stands for a ratio, or else None."""
        if self.link == "logit":
            return Scale("log odds ratio", "odds.ratio", "log")
        if self.link != "log" or self.name == "log1p":
            return None
        return replace(self, name=self.name.partition("(")[0], heading="ratio", shift=0.0)


def link_scale(family: Family) -> Scale | None:
    """Return the scale of a family's link, or None for the identity."""
    if family.link == "identity":
        return None
    return Scale(family.link, family._mean_name, family.link)


def transformation_scale(design: Design) -> Scale | None:
    """Return the scale of a response such as ``log(y + 1)``, or None if nothing can be undone."""
    left, recipe = design.formula.left, design.recipe
    if not isinstance(left, FunctionCall) or left.function in recipe.functions:
        return None
    name = builtin_name(left.function)
    if name not in REVERSIBLE_FUNCTIONS:
        return None
    scale = Scale(name, "response", *REVERSIBLE_FUNCTIONS[name])
    match left.operands:
        case (Name(), *_) if name == "scale":
            learned = recipe.state[deparse(left)]
            center, sd = learned["center"][0], learned["scale"][0]
            return replace(scale, name=f"scale({center:.3g}, {sd:.3g})", factor=sd, shift=-center)
        case (Name(),):
            return scale
        case (Chain((Name(), Number(value, text)) | (Number(value, text), Name()), ("+",)),):
            if name not in ("scale", "log1p"):  # the operand is a column plus a number
                return replace(scale, name=f"{name}(mu + {text})", shift=value)
    return None
