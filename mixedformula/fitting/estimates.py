"""The frozen record of a fit, from which everything else is computed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedformula._types import Floats
from mixedformula.engine.cholesky.factor import BlockedFactor
from mixedformula.engine.effects import TermLayout
from mixedformula.errors import Caution
from mixedformula.formula import Design
from mixedformula.formula.row_values import weights_or_ones
from mixedformula.optimize.search import OptimizerSummary


@dataclass(frozen=True, eq=False)
class Estimates(ABC):
    """What every kind of fit has.

    Attributes
    ----------
    design : Design
        The rows and columns that were fitted.
    terms : TermLayout
        The map between the design's terms and the engine's whitened blocks.
    white_theta : ndarray
        The covariance parameters on the whitened scale.
    beta : ndarray of shape (p,)
        The fixed effects.
    effects : list of ndarray
        The conditional modes, (levels, columns) for each term.
    linear_predictor : ndarray of shape (n,)
        With the offset.
    search : OptimizerSummary
        The optimizer's account.
    """

    design: Design
    terms: TermLayout
    whitened_theta: Floats
    beta: Floats
    effects: list[Floats]
    linear_predictor: Floats
    search: OptimizerSummary

    @property
    @abstractmethod
    def value(self) -> float:
        """The criterion: -2 times the log-likelihood, or the restricted one."""

    @property
    @abstractmethod
    def sigma(self) -> float | None:
        """The residual scale, where the model has one."""

    @property
    @abstractmethod
    def unit(self) -> float:
        """The standard deviation to which theta is relative."""

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """The count in AIC."""

    @property
    @abstractmethod
    def vcov(self) -> Floats:
        """The covariance of beta."""

    @property
    @abstractmethod
    def RX(self) -> Floats:
        """The upper-triangular factor of X'V^-1 X."""

    @property
    @abstractmethod
    def working_weights(self) -> Floats | None:
        """W in Z'WZ."""

    @abstractmethod
    def factor(self) -> BlockedFactor:
        """The blocked factor at the optimum, made anew since it can be large."""

    @abstractmethod
    def devfun(self, parameters: Floats) -> float:
        """The criterion as a function of parameters in the data's units."""

    @abstractmethod
    def components(self) -> dict[str, float]:
        """The parts of the criterion, under lme4's names."""

    @abstractmethod
    def residuals(self, kind: str) -> Floats:
        """Residuals of one of R's four types."""

    def to_mean(self, link: Floats) -> Floats:
        """From the linear predictor to the mean."""
        return link

    def mean_derivative(self, link: Floats) -> Floats:
        """The derivative of `to_mean`."""
        return np.ones(link.shape)

    @property
    def prior_weights(self) -> Floats:
        """Each row's weight; for the binomial, times its trials."""
        return weights_or_ones(self.design)

    @property
    def response(self) -> Floats:
        """The response, on the scale of its mean."""
        return self.design.y

    @property
    def mean(self) -> Floats:
        """The fitted values."""
        return self.to_mean(self.linear_predictor)

    def devfun_size(self) -> int:
        """The length of the argument of `devfun`, which starts with theta."""
        return len(self.whitened_theta)

    @property
    def is_normal(self) -> bool:
        """Whether the response is Gaussian, so that sigma is its standard deviation."""
        return True

    @property
    def is_discrete(self) -> bool:
        """Whether the likelihood is a probability, and not a density."""
        return False

    @property
    def phi(self) -> float:
        """The log of the dispersion, or of the negative binomial's shape."""
        return 2 * float(np.log(self.unit))

    @property
    def shape(self) -> float:
        """The negative binomial's theta; NaN for any other model."""
        return np.nan

    @property
    def curve(self) -> Callable[[dict[int, Floats]], Floats] | None:
        """The mean as a function of some terms' effects, if it is not linear in them."""
        return None

    def cautions(self) -> list[Caution]:
        """A finding, and advice, for each estimate that cannot be taken at face value."""
        return []

    def other_boundaries(self) -> list[str]:
        """A phrase for each parameter besides theta that is at a bound."""
        return []

    @property
    def reml(self) -> bool:
        """Whether `value` is the REML criterion."""
        return False

    @property
    def nobs(self) -> int:
        """The number of rows fitted."""
        return self.design.nobs

    @cached_property
    def theta(self) -> Floats:
        """The covariance parameters in the data's units."""
        return self.terms.to_user(self.whitened_theta)

    @cached_property
    def factors(self) -> list[Floats]:
        """Each term's lower-triangular relative covariance factor."""
        return [structure.factor(own) for structure, own in self.terms.structure.split(self.theta)]

    @property
    def u(self) -> list[Floats]:
        """The conditional modes on the spherical scale."""
        return self.terms.spherical(self.factors, self.effects)

    @property
    def root(self) -> Floats:
        """The whitened template's factor."""
        return self.terms.structure.factor(self.whitened_theta)
