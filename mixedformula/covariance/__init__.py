"""Covariance structures: the map from a term's parameters to its covariance, and its derivatives.

The engine and the search use these words as they are defined here.

root
    Any square matrix Lambda with Lambda Lambda' = Sigma, where Sigma is the covariance of one
    level's random effects, relative to the residual variance if there is one. The
    lower-triangular root is the factor, and theta holds its parameters, as in lme4.
template
    A block-diagonal D x D matrix with a d x d matrix for each term. The covariance of all q random
    effects repeats each term's matrix once for each level, so the template stands for all of it.
    Roots and derivatives of the covariance are held as templates too.
whitened
    On the scale on which a term's columns of Z have a mean square of 1, and are also orthogonal
    if its structure allows that. The search works on this scale, so that the data's units and
    origins do not matter.
resolution
    The whitened standard deviation that the rows of an average level can just tell from zero,
    sqrt(levels / rows). It says what is a small variance, and what is a large step.
chart
    Coordinates without bounds for the covariances near one covariance, which is the chart's
    origin. The search takes each step in a new chart, so it never meets the bounds of theta.
spreads
    The standard deviations along the principal axes of a covariance. A zero makes it singular.

To add a structure, write a subclass of `Structure` and list it in `_CLASSES`. One that has a
single correlation parameter needs only a name and the three abstract methods of `Correlated`.
"""

from mixedformula.covariance.base import BatchChart, Chart, ReportedParameter, Structure
from mixedformula.covariance.correlated import Autoregressive, CompoundSymmetric
from mixedformula.covariance.joint import JointChart, JointStructure
from mixedformula.covariance.scaled import Diagonal
from mixedformula.covariance.unstructured import Unstructured
from mixedformula.errors import FormulaError

__all__ = [
    "DEFAULT_STRUCTURE",
    "STRUCTURES",
    "BatchChart",
    "Chart",
    "JointChart",
    "JointStructure",
    "ReportedParameter",
    "Structure",
    "make_structure",
    "structure_class",
]

_CLASSES: tuple[type[Structure], ...] = (
    Unstructured,
    Diagonal,
    CompoundSymmetric,
    Autoregressive,
)
STRUCTURES = {structure.name: structure for structure in _CLASSES}
# The structure of a term that is written without one, as (x | g).
DEFAULT_STRUCTURE = Unstructured.name


def structure_class(name: str) -> type[Structure]:
    """Return the class that a formula calls `name`, or raise FormulaError if there is none."""
    if name not in STRUCTURES:
        raise FormulaError(
            f"{name}() is not among the covariance structures, which are {', '.join(STRUCTURES)}."
        )
    return STRUCTURES[name]


def make_structure(name: str, size: int, hom: bool) -> Structure:
    """Return the structure called `name` for `size` columns, which share one SD if `hom`."""
    chosen = structure_class(name)
    # A single column has only a variance, whatever its structure is called.
    return Diagonal(1, hom=False) if size == 1 else chosen(size, hom)
