"""From a term's parameters to its covariance factor, and the derivatives of that map."""

from mixedformula.covariance.base import Chart, Structure
from mixedformula.covariance.joint import JointChart, JointStructure
from mixedformula.covariance.scaled import Autoregressive, CompoundSymmetric, Diagonal
from mixedformula.covariance.unstructured import Unstructured

__all__ = ["Chart", "JointChart", "JointStructure", "Structure", "make_structure"]


def make_structure(name: str, size: int, hom: bool) -> Structure:
    """The structure that a formula calls `name`, for a term of `size` columns."""
    if size == 1:
        return Diagonal(1, hom=False)
    if name == "us":
        return Unstructured(size)
    if name == "diag":
        return Diagonal(size, hom)
    return CompoundSymmetric(size, hom) if name == "cs" else Autoregressive(size, hom)
