"""Link functions. Outside its domain a link gives NaN, which the caller must expect."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from mixedformula._types import Floats


class Link(ABC):
    """A map between the mean and the linear predictor."""

    @abstractmethod
    def of(self, mean: Floats) -> Floats:
        """The linear predictor."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The mean."""


class MeanLink(Link):
    """A link for a mean that is not a probability."""

    @abstractmethod
    def slopes(self, eta: Floats, mean: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean's first three derivatives."""


class ProbabilityLink(Link):
    """A link whose mean is a distribution function F, with accurate tails."""

    @abstractmethod
    def tails(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Log F, log(1 - F), log F', and the derivative of log F'."""


class Log(MeanLink, ProbabilityLink):
    """mean = exp(eta)."""

    def of(self, mean: Floats) -> Floats:
        """The logarithm."""
        return np.log(mean)

    def mean(self, eta: Floats) -> Floats:
        """The exponential."""
        return np.exp(eta)

    def slopes(self, eta: Floats, mean: Floats) -> tuple[Floats, Floats, Floats]:
        """Each is the mean itself."""
        return mean, mean, mean

    def tails(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Defined for negative eta."""
        return eta, np.log(-np.expm1(eta)), eta, np.ones(len(eta))


class Power(MeanLink):
    """mean = eta ** power; the identity and the inverse take either sign."""

    def __init__(self, power: float) -> None:
        self.power = power

    def of(self, mean: Floats) -> Floats:
        """The root."""
        return mean ** (1 / self.power)

    def mean(self, eta: Floats) -> Floats:
        """The power."""
        return (
            eta**self.power
            if abs(self.power) == 1
            else np.where(eta > 0, eta, np.nan) ** self.power
        )

    def slopes(self, eta: Floats, mean: Floats) -> tuple[Floats, Floats, Floats]:
        """Each from the last."""
        if self.power == 1:
            return np.ones(len(eta)), np.zeros(len(eta)), np.zeros(len(eta))
        first = self.power * mean / eta
        second = (self.power - 1) * first / eta
        return first, second, (self.power - 2) * second / eta


class Square(Power):
    """The square-root link as lme4 has it: mean = eta ** 2 for eta of either sign."""

    def __init__(self) -> None:
        super().__init__(2.0)

    def mean(self, eta: Floats) -> Floats:
        """The square."""
        return eta**2


class Logit(ProbabilityLink):
    """The logistic distribution."""

    def of(self, mean: Floats) -> Floats:
        """The log odds."""
        return special.logit(mean)

    def mean(self, eta: Floats) -> Floats:
        """The logistic function."""
        return special.expit(eta)

    def tails(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Here F' = F (1 - F)."""
        lower, upper = special.log_expit(eta), special.log_expit(-eta)
        return lower, upper, lower + upper, -np.tanh(eta / 2)


class Probit(ProbabilityLink):
    """The normal distribution."""

    def of(self, mean: Floats) -> Floats:
        """The quantile."""
        return special.ndtri(mean)

    def mean(self, eta: Floats) -> Floats:
        """The distribution function."""
        return special.ndtr(eta)

    def tails(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """In logarithms throughout."""
        return (
            special.log_ndtr(eta),
            special.log_ndtr(-eta),
            -(eta**2 + np.log(2 * np.pi)) / 2,
            -eta,
        )


class ComplementaryLogLog(ProbabilityLink):
    """The distribution of an extreme minimum."""

    def of(self, mean: Floats) -> Floats:
        """The log of the cumulative hazard."""
        return np.log(-np.log1p(-mean))

    def mean(self, eta: Floats) -> Floats:
        """One less the survival."""
        return -np.expm1(-np.exp(eta))

    def tails(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Long before the cap on eta, F is 1 to every digit and a failure all but impossible."""
        eta = np.minimum(eta, 25.0)
        hazard = np.exp(eta)
        lower = np.where(eta < -40, eta, np.log(-np.expm1(-hazard)))
        return lower, -hazard, eta - hazard, 1 - hazard


class Cauchit(ProbabilityLink):
    """The Cauchy distribution."""

    def of(self, mean: Floats) -> Floats:
        """The quantile."""
        return np.tan(np.pi * (mean - 0.5))

    def mean(self, eta: Floats) -> Floats:
        """As an angle, which keeps the lower tail accurate."""
        return np.arctan2(1, -eta) / np.pi

    def tails(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """By symmetry."""
        density = -np.log(np.pi) - np.log1p(eta**2)
        return np.log(self.mean(eta)), np.log(self.mean(-eta)), density, -2 * eta / (1 + eta**2)


def mean_derivative(link: Link, eta: Floats) -> Floats:
    """The derivative of the mean under any link."""
    if isinstance(link, MeanLink):
        return link.slopes(eta, link.mean(eta))[0]
    assert isinstance(link, ProbabilityLink)
    return np.exp(link.tails(eta)[2])


LINKS: dict[str, Link] = {
    "log": Log(),
    "identity": Power(1.0),
    "sqrt": Power(2.0),
    "inverse": Power(-1.0),
    "1/mu^2": Power(-0.5),
    "logit": Logit(),
    "probit": Probit(),
    "cloglog": ComplementaryLogLog(),
    "cauchit": Cauchit(),
}
