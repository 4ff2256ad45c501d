"""The distributions and links of generalized models, for `glmer`."""

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

from mixedformula._arguments import spelled
from mixedformula.errors import MixedFormulaError

__all__ = ["Binomial", "Gamma", "Gaussian", "InverseGaussian", "NegativeBinomial", "Poisson"]


class Family:
    """A distribution with a link.

    Attributes
    ----------
    name : str
        R's name for the distribution.
    link : str
        R's name for the link.
    """

    name: ClassVar[str]
    _links: ClassVar[tuple[str, ...]]
    link: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "link", spelled(self.link, self._links))
        if self.link not in self._links:
            raise MixedFormulaError(
                f"The {self.name} family has no link {self.link!r}. "
                f"Use {', '.join(map(repr, self._links))}."
            )


@dataclass(frozen=True)
class Binomial(Family):
    """Successes out of trials.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "cauchit", "log"}, default "logit"
    """

    name = "binomial"
    _links = ("logit", "probit", "cloglog", "cauchit", "log")
    link: str = "logit"


@dataclass(frozen=True)
class Poisson(Family):
    """Counts whose variance is their mean.

    Parameters
    ----------
    link : {"log", "sqrt", "identity"}, default "log"
    """

    name = "poisson"
    _links = ("log", "sqrt", "identity")
    link: str = "log"


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Counts whose variance is mu + mu^2 / theta.

    Parameters
    ----------
    theta : float
        The shape; `glmer_nb` estimates it.
    link : {"log", "sqrt", "identity"}, default "log"
    """

    name = "negative binomial"
    _links = ("log", "sqrt", "identity")
    theta: float
    link: str = "log"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.theta, Real) and 0 < float(self.theta) < float("inf")):
            raise MixedFormulaError(
                f"theta must be a positive, finite number, not {self.theta!r}. "
                "To estimate it, use glmer_nb()."
            )


@dataclass(frozen=True)
class Gamma(Family):
    """Positive values whose standard deviation is sigma times their mean.

    Parameters
    ----------
    link : {"inverse", "log", "identity"}, default "inverse"
    """

    name = "Gamma"
    _links = ("inverse", "log", "identity")
    link: str = "inverse"


@dataclass(frozen=True)
class InverseGaussian(Family):
    """Positive values whose variance is sigma^2 mu^3.

    Parameters
    ----------
    link : {"1/mu^2", "inverse", "log", "identity"}, default "1/mu^2"
    """

    name = "inverse.gaussian"
    _links = ("1/mu^2", "inverse", "log", "identity")
    link: str = "1/mu^2"


@dataclass(frozen=True)
class Gaussian(Family):
    """Normal values with standard deviation sigma.

    Parameters
    ----------
    link : {"identity", "log", "inverse"}, default "identity"
    """

    name = "gaussian"
    _links = ("identity", "log", "inverse")
    link: str = "identity"
