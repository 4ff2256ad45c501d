"""The distributions and links of generalized models, for `glmer`.

To write another family, subclass `Family`. To save its fits, also `register` it.
"""

from mixedformula.families.base import Family
from mixedformula.families.binomial import Binomial
from mixedformula.families.gamma import Gamma
from mixedformula.families.gaussian import Gaussian
from mixedformula.families.inverse_gaussian import InverseGaussian
from mixedformula.families.negative_binomial import NegativeBinomial
from mixedformula.families.poisson import Poisson
from mixedformula.families.registry import register

__all__ = [
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "NegativeBinomial",
    "Poisson",
    "register",
]

# Messages list the families in this order.
register(Binomial)
register(Poisson)
register(NegativeBinomial)
register(Gamma)
register(InverseGaussian)
register(Gaussian)
