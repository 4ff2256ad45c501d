"""The base class of families, whose defaults suit any exponential dispersion model.

In such a model the score of a row is w (y - mu) mu' / (dispersion V(mu)), with w its prior weight,
V the variance function and mu' the derivative of the mean in eta (McCullagh and Nelder 1989).

The public members are what a user's family defines. Those with an underscore are what the rest of
the package asks of a family; they may change between releases.
"""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar, Literal, TypeAlias, get_args

import numpy as np

from mixedformula._arguments import choice, spelled
from mixedformula._types import Floats
from mixedformula.errors import Caution, MixedFormulaError
from mixedformula.families.likelihood import Likelihood, RowDerivatives
from mixedformula.families.links import LINKS, Link, MeanLink
from mixedformula.families.ratios import MEAN_RATIO, RATE_RATIO, Ratio
from mixedformula.families.response import Response

Support: TypeAlias = Literal["counts", "positive", "real"]

# From this shape on, Stirling's series is exact to rounding, and log-gamma differences are not.
LARGE_SHAPE = 1e3
# NumPy draws counts as 64-bit integers, so it refuses a mean much above this.
_LARGEST_MEAN = 1e18
# A central difference in phi with this step is good to about eight digits.
_PHI_STEP = 1e-4


class Family(ABC):
    """A distribution of the response with a link; subclass it to write another family.

    A subclass sets the attributes below and defines the four methods. It describes an exponential
    dispersion model: the derivative of `unit_deviance` in the mean is -2 (y - mean) / `variance`.
    Each method's `phi` is the logarithm of the dispersion, and is 0 in a family that has none.

    Parameters
    ----------
    link : str, optional
        One of `links`; by default the first.

    Attributes
    ----------
    name : str
        The name under which the family is printed, registered and saved.
    links : tuple of str
        The links that it allows, among "log", "identity", "sqrt", "inverse" and "1/mu^2".
    support : {"counts", "positive", "real"}
        The values that the response can take.
    has_dispersion : bool, default False
        Whether the variance has a factor that is estimated; `sigma()` is then its root.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> import mixedformula as mf
    >>> class Exponential(mf.families.Family):
    ...     name, links, support = "exponential", ("log", "inverse"), "positive"
    ...     def variance(self, mean, phi):
    ...         return mean**2
    ...     def variance_derivatives(self, mean, phi):
    ...         return 2 * mean, 2.0
    ...     def unit_deviance(self, y, mean, phi):
    ...         return 2 * (y / mean - 1 - np.log(y / mean))
    ...     def distribution(self, mean, phi, weights):
    ...         return stats.expon(scale=mean)
    >>> Exponential()
    Exponential(link='log')
    """

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    support: ClassVar[Support]
    has_dispersion: ClassVar[bool] = False
    link: str

    # What `_row_derivatives` needs of a link.
    _link_type: ClassVar[type] = MeanLink
    # The links under which the deviance is convex in the linear predictor.
    _convex_links: ClassVar[tuple[str, ...]] = ()
    # The link to recommend when a fit ends on the edge of another.
    _link_without_edge: ClassVar[str] = "log"
    # Whether the response is successes out of trials, and so can be a factor or two columns.
    _has_trials: ClassVar[bool] = False
    # Whether sigma is the response's standard deviation.
    _is_normal: ClassVar[bool] = False
    # The name that emmeans gives to a mean on the scale of the response.
    _mean_name: ClassVar[str] = "response"

    def __init__(self, link: str | None = None) -> None:
        if link is not None:
            object.__setattr__(self, "link", link)
        self.__post_init__()

    def __post_init__(self) -> None:
        self._check_definition()
        link = spelled(getattr(self, "link", self.links[0]), self.links)
        if link not in self.links:
            raise MixedFormulaError(
                f"The {self.name} family has no link {link!r}. "
                f"Use {', '.join(map(repr, self.links))}."
            )
        object.__setattr__(self, "link", link)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(link={self.link!r})"

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.name, self.link))

    @classmethod
    def _check_definition(cls) -> None:
        """Raise MixedFormulaError if a subclass lacks an attribute, or has one that is invalid."""
        for attribute in ("name", "links", "support"):
            if not getattr(cls, attribute, None):
                raise MixedFormulaError(
                    f"The family {cls.__name__} has no `{attribute}`. Set it in the class, as "
                    "help(families.Family) shows."
                )
        choice(f"{cls.__name__}.support", cls.support, get_args(Support))
        if isinstance(cls.links, str):
            raise MixedFormulaError(f"{cls.__name__}.links must be a tuple: ({cls.links!r},).")
        usable = [name for name, link in LINKS.items() if isinstance(link, cls._link_type)]
        for link in cls.links:
            choice(f"Each of {cls.__name__}.links", link, usable)

    @abstractmethod
    def variance(self, mean: Floats, phi: float) -> Floats:
        """Return the variance function at each mean, without weights or dispersion."""

    @abstractmethod
    def variance_derivatives(
        self, mean: Floats, phi: float
    ) -> tuple[Floats | float, Floats | float]:
        """Return the first and second derivatives of `variance` in the mean."""

    @abstractmethod
    def unit_deviance(self, y: Floats, mean: Floats, phi: float) -> Floats:
        """Return each row's deviance without weights or dispersion, which is 0 where mean is y.

        It must be NaN for a mean that is out of range.
        """

    @abstractmethod
    def distribution(self, mean: Floats, phi: float, weights: Floats) -> Any:
        """Return the distribution of each row, as a frozen distribution of `scipy.stats`.

        `mean` can have any shape. Most families ignore `weights`, since a weight multiplies its
        row's log-likelihood; they are the binomial's trials, and the Gaussian's precisions.
        """

    # The link and its edge.

    @property
    def _link_function(self) -> Link:
        """The link that `link` names."""
        return LINKS[self.link]

    @property
    def _has_edge(self) -> bool:
        """Whether the linear predictor must stay on one side of zero for the mean to be valid."""
        link = self._link_function
        return link.has_edge_at_zero and not (self.support == "real" and link.takes_either_sign)

    @property
    def _valid_means(self) -> str:
        """What a mean stops being at the link's edge, as words for a message."""
        return "finite" if self._link_function.is_infinite_at_zero else "above 0"

    @property
    def _edge_remedy(self) -> str:
        """A sentence that names the link under which every linear predictor is valid."""
        return f"Use the {self._link_without_edge} link, which has no such edge."

    # The response and its likelihood.

    @property
    def _is_discrete(self) -> bool:
        """Whether the likelihood is a probability, and not a density."""
        return self.support == "counts"

    @property
    def _has_plateau(self) -> bool:
        """Whether the Laplace approximation's weights can be negative; expected ones cannot."""
        return self.has_dispersion and self.link not in self._convex_links

    def _likelihood(self, response: Response) -> Likelihood:
        """Return the likelihood of a response, or raise DataError if it is out of range."""
        y = response.values
        if self.support == "counts":
            response.refuse(y < 0, f"The {self.name} family takes counts, from 0 up.")
            response.warn_of_fractions(y, "For a rate, model the count with offset(log(exposure)).")
        elif self.support == "positive":
            response.refuse(y <= 0, f"The {self.name} family takes positive values only.")
        return Likelihood(self, self._link_function, y, response.weights)

    def _effective_rows(self, weights: Floats) -> float:
        """Return the number of observations, where a weight counts as so many equal rows."""
        return float(weights.sum())

    def _starting_means(self, likelihood: Likelihood) -> Floats:
        """Return means halfway from y to its average, so that no tiny value gets a huge weight."""
        y = likelihood.y
        halfway = (y + np.average(y, weights=likelihood.weights)) / 2
        link = likelihood.link
        if self.support != "real" or link.takes_every_mean:
            return halfway
        # The response can have either sign, but the link needs means of one sign.
        sign = np.copysign(1.0, halfway.mean()) if link.takes_either_sign else 1.0
        return sign * np.maximum(sign * halfway, np.abs(y).mean() / 4)

    def _row_derivatives(self, likelihood: Likelihood, eta: Floats, phi: float) -> RowDerivatives:
        """Return each row's deviance and derivatives in eta, by the chain rule through the link.

        The score is (y - mean) k; k1 and k2 are the first two derivatives of k in eta.
        """
        link, prior_weights = likelihood.link, likelihood.weights
        assert isinstance(link, MeanLink)
        mean = link.mean(eta)
        first, second, third = link.mean_derivatives(eta, mean)
        precision = prior_weights * np.exp(-phi) if self.has_dispersion else prior_weights
        variance = self.variance(mean, phi)
        v1, v2 = self.variance_derivatives(mean, phi)
        scale = precision / variance
        growth = v1 * first / variance  # the derivative of log(variance) in eta
        residual = likelihood.y - mean
        k = scale * first
        k1 = scale * second - k * growth
        expected = first * k
        observed = expected - residual * k1

        def weights_derivative() -> Floats:
            expected_derivative = second * k + first * k1
            if not self.has_dispersion:
                return expected_derivative
            growth1 = (v2 * first**2 + v1 * second) / variance - growth**2
            k2 = scale * (third - growth * second) - k1 * growth - k * growth1
            return expected_derivative + first * k1 - residual * k2

        deviance = precision * self.unit_deviance(likelihood.y, mean, phi)
        # Observed weights with a dispersion, as in glmmTMB, and else expected ones, as in lme4.
        weights = observed if self.has_dispersion else expected
        return RowDerivatives(
            deviance, residual * k, observed, expected, weights, weights_derivative
        )

    def _constant(self, likelihood: Likelihood, phi: float) -> float:
        """Return the part of -2 log p, summed over the rows, that does not depend on eta."""
        return float(self._constants_from_distribution(likelihood, phi).sum())

    def _constants_from_distribution(self, likelihood: Likelihood, phi: float) -> Floats:
        """Return -2 log p less the deviance for each row, which is the same at any valid mean."""
        y = mean = likelihood.y
        if self._is_discrete:
            mean = np.where(y > 0, y, 0.5)
        distribution = self.distribution(mean, phi, np.ones(len(y)))
        log_p = distribution.logpmf(y) if self._is_discrete else distribution.logpdf(y)
        dispersion = np.exp(phi) if self.has_dispersion else 1.0
        return likelihood.weights * (-2 * log_p - self.unit_deviance(y, mean, phi) / dispersion)

    # The further parameter, whose logarithm is phi.

    @property
    def _initial_phi(self) -> float:
        """The value of phi before any is estimated; a fit that estimates none keeps it."""
        return 0.0

    def _shape(self, phi: float) -> float:
        """Return the shape that phi stands for, or NaN in a family that has none."""
        return np.nan

    def _phi_derivatives(
        self, likelihood: Likelihood, eta: Floats, rows: RowDerivatives, phi: float
    ) -> tuple[Floats, Floats | float]:
        """Return each row's derivatives of -2 log p and of log(score) in the log dispersion."""
        return self._constant_derivatives(likelihood, phi) - rows.deviance, -1.0

    def _constant_derivatives(self, likelihood: Likelihood, phi: float) -> Floats:
        """Return the derivative in phi of each row's share of the constant, by differences."""
        above = self._constants_from_distribution(likelihood, phi + _PHI_STEP)
        below = self._constants_from_distribution(likelihood, phi - _PHI_STEP)
        return (above - below) / (2 * _PHI_STEP)

    def _phi_caution(self, phi: float, mean: Floats, function: str) -> Caution | None:
        """Return a caution if an estimated phi cannot be taken at face value.

        `function` is the one that a remedy should name for the model, such as "glmer()".
        """
        return None

    # New responses.

    @property
    def _mean_range(self) -> tuple[float, float]:
        """The least and the greatest mean at which a response can be drawn."""
        return (-np.inf, np.inf) if self.support == "real" else (0.0, _LARGEST_MEAN)

    def _draw(self, mean: Floats, phi: float, weights: Floats, rng: np.random.Generator) -> Floats:
        """Return one value for each row, drawn from `distribution`."""
        values = self.distribution(mean, phi, weights).rvs(len(mean), random_state=rng)
        return np.asarray(values, dtype=float)

    def _on_mean_scale(self, values: Floats, weights: Floats) -> Floats:
        """Return values of `distribution` on the scale of the mean, which is usually theirs."""
        return values

    # What is reported and saved.

    def _latent_variance(self, phi: float, null_intercept: Callable[[], float]) -> float | None:
        """Return the residual variance on the scale of the link, or None if none is defined.

        The ICC and R squared need it (Nakagawa, Johnson and Schielzeth 2017). `null_intercept`
        fits the model with no predictors, and returns its intercept.
        """
        return None

    @property
    def _ratio(self) -> Ratio | None:
        """The kind of ratio that a coefficient's exponential is under this link, if it is one."""
        if self.link != "log":
            return None
        return RATE_RATIO if self.support == "counts" else MEAN_RATIO

    def _printed_name(self, phi: float) -> str:
        """Return the family's name as a printed fit shows it."""
        return self.name

    def _saved_arguments(self) -> dict[str, Any]:
        """Return the arguments that make this family again, as text and numbers."""
        class_name, arguments = type(self).__name__, {}
        for name in inspect.signature(type(self)).parameters:
            value = getattr(self, name, ...)
            if name == "name" or not isinstance(value, str | Real | None):
                raise MixedFormulaError(
                    f"The argument {name!r} of the family {class_name} cannot be saved. Each must "
                    "be a number or text, kept in an attribute of its name, which is not 'name'."
                )
            arguments[name] = value if isinstance(value, str | int | None) else float(value)
        return arguments
