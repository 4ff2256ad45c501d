"""Variance functions, which give each row's residual SD relative to sigma."""

from abc import abstractmethod

import numpy as np

from mixedformula._types import Floats, Ints
from mixedformula.covariance.residual.base import ResidualPart

# One SD counts as 0 beside another if it is under this share of it.
_NEGLIGIBLE_RATIO = 1e-4
# At the start no stratum has less than this share of the mean variance, since it may have none.
_LEAST_START_SHARE = 1e-3


class VarianceFunction(ResidualPart):
    """A relative SD for each row, with separate parameters for each stratum of the rows.

    Attributes
    ----------
    strata : ndarray of shape (n,)
        Each row's stratum.
    labels : list of str
        The strata's names. A function without strata has one empty name.
    """

    def __init__(self, strata: Ints, labels: list[str]) -> None:
        self.strata, self.labels = strata, labels

    @abstractmethod
    def log_sds(self, parameters: Floats) -> Floats:
        """Return the logarithm of each row's relative SD; the parameters may be complex."""

    @abstractmethod
    def gradients(self, parameters: Floats) -> Floats:
        """Return the derivatives of `log_sds` in the unbounded parameters, shape (n, k)."""

    def as_variances(self, parameters: Floats, variance: Floats) -> Floats:
        """Return the natural parameters, with each ratio of SDs as a variance, given sigma^2."""
        return self.natural(parameters)

    def _in_stratum_columns(self, values: Floats | float) -> Floats:
        """Return an (n, strata) array that has each row's value in its stratum's column."""
        result = np.zeros((len(self.strata), len(self.labels)))
        result[np.arange(len(self.strata)), self.strata] = values
        return result

    def _names_by_stratum(self, name: str) -> list[str]:
        """Return a parameter's name for each stratum."""
        return [f"{name}_{label}" if label else name for label in self.labels]


class ByStratum(VarianceFunction):
    """A separate SD for each stratum, as a ratio to the first stratum's, which is sigma."""

    def __init__(self, strata: Ints, labels: list[str]) -> None:
        super().__init__(strata, labels)
        self.names = self._names_by_stratum("ratio")[1:]

    def log_sds(self, parameters: Floats) -> Floats:
        """Return the logarithm of the ratio for each row's stratum."""
        return np.append(0.0, parameters)[self.strata]

    def gradients(self, parameters: Floats) -> Floats:
        """Return the indicators of every stratum but the first."""
        return self._in_stratum_columns(1.0)[:, 1:]

    def natural(self, parameters: Floats) -> Floats:
        """Return the ratios of the SDs."""
        return np.exp(parameters)

    def as_variances(self, parameters: Floats, variance: Floats) -> Floats:
        """Return the variance of every stratum but the first, whose variance is given."""
        return variance * np.exp(2 * parameters)

    def unbounded(self, natural: Floats) -> Floats:
        """Return the logarithms of the ratios."""
        return np.log(natural)

    def bounds(self) -> list[tuple[float, float]]:
        """Return 0 and infinity for each ratio."""
        return [(0.0, np.inf)] * len(self.names)

    def start(self, residuals: Floats) -> Floats:
        """Return the log ratios of the strata's root mean squares."""
        squares = np.bincount(self.strata, residuals**2) / np.bincount(self.strata)
        logs = np.log(squares.clip(min=_LEAST_START_SHARE * squares.mean())) / 2
        return logs[1:] - logs[0]

    def boundaries(self, parameters: Floats) -> list[str]:
        """Return a phrase for each stratum whose SD is all but 0 beside the largest."""
        logs = np.append(0.0, parameters)
        vanished = np.flatnonzero(logs - logs.max() < np.log(_NEGLIGIBLE_RATIO))
        return [f"the residual variance of {self.labels[k]} is 0" for k in vanished]


class LogLinear(VarianceFunction):
    """The SD exp(slope * covariate), whose slope is called `name`.

    With log |v| as the covariate, that is a power of |v|.
    """

    def __init__(self, name: str, covariate: Floats, strata: Ints, labels: list[str]) -> None:
        super().__init__(strata, labels)
        self.covariate = covariate
        self.names = self._names_by_stratum(name)

    def log_sds(self, parameters: Floats) -> Floats:
        """Return each row's covariate times the slope of its stratum."""
        return parameters[self.strata] * self.covariate

    def gradients(self, parameters: Floats) -> Floats:
        """Return the covariate, in the column of each row's stratum."""
        return self._in_stratum_columns(self.covariate)

    def natural(self, parameters: Floats) -> Floats:
        """Return the slopes, which have no bounds."""
        return parameters

    def unbounded(self, natural: Floats) -> Floats:
        """Return the slopes, which have no bounds."""
        return natural

    def bounds(self) -> list[tuple[float, float]]:
        """Return infinite bounds for each slope."""
        return [(-np.inf, np.inf)] * len(self.names)

    def start(self, residuals: Floats) -> Floats:
        """Return slopes of 0, which make the variances equal."""
        return np.zeros(len(self.names))

    def units(self) -> Floats:
        """Return the slope that spreads the log SDs by about 1."""
        spread = self.covariate.std() or np.abs(self.covariate).max() or 1.0
        return np.full(len(self.names), 1 / spread)


class ConstantPlusPower(VarianceFunction):
    """The SD const + |v| ** power; all the strata's constants come before their powers.

    A constant's unbounded parameter is the logarithm of its ratio to the other term at a typical
    |v|, so that the units of v do not matter.
    """

    has_several_minima = True

    def __init__(self, covariate: Floats, strata: Ints, labels: list[str]) -> None:
        super().__init__(strata, labels)
        self.names = self._names_by_stratum("const") + self._names_by_stratum("power")
        self.is_zero = covariate == 0
        logs = np.log(np.abs(np.where(self.is_zero, 1.0, covariate)))
        self.typical_log = float(logs[~self.is_zero].mean())
        self.logs = np.where(self.is_zero, 0.0, logs - self.typical_log)

    def _terms(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's power, and its two terms over the typical |v| to that power."""
        constants, powers = parameters.reshape(2, -1)[:, self.strata]
        at_zero = np.where(powers.real > 0, 0.0, np.inf)
        return (
            powers,
            np.exp(constants),
            np.where(self.is_zero, at_zero, np.exp(powers * self.logs)),
        )

    def log_sds(self, parameters: Floats) -> Floats:
        """Return log(const + |v| ** power) for each row."""
        powers, constant, varying = self._terms(parameters)
        return powers * self.typical_log + np.log(constant + varying)

    def gradients(self, parameters: Floats) -> Floats:
        """Return the derivatives of the log SDs in the constants and then the powers."""
        _, constant, varying = self._terms(parameters)
        share = constant / (constant + varying)
        in_power = self.typical_log + (1 - share) * self.logs
        return np.hstack([self._in_stratum_columns(share), self._in_stratum_columns(in_power)])

    def natural(self, parameters: Floats) -> Floats:
        """Return the constants, and then the powers."""
        constants, powers = parameters.reshape(2, -1)
        return np.append(np.exp(constants + powers * self.typical_log), powers)

    def unbounded(self, natural: Floats) -> Floats:
        """Return the unbounded parameters for some constants and powers."""
        constants, powers = natural.reshape(2, -1)
        return np.append(np.log(constants) - powers * self.typical_log, powers)

    def bounds(self) -> list[tuple[float, float]]:
        """Return the bounds of the constants, which are positive, and of the powers."""
        return [(0.0, np.inf)] * len(self.labels) + [(-np.inf, np.inf)] * len(self.labels)

    def _with_power(self, steps: float) -> Floats:
        """Return two equal terms at the typical |v|, with a power of so many large steps."""
        return np.repeat([0.0, steps], len(self.labels)) * self.units()

    def start(self, residuals: Floats) -> Floats:
        """Return an SD that rises gently with |v|."""
        return self._with_power(0.5)

    def other_starts(self) -> list[Floats]:
        """Return an SD that rises steeply with |v|, and one that falls."""
        return [self._with_power(2.0), self._with_power(-0.5)]

    def units(self) -> Floats:
        """Return 1 for each constant, and the power that spreads |v| ** power by a factor of e."""
        return np.repeat([1.0, 1 / (self.logs.std() or 1.0)], len(self.labels))

    def boundaries(self, parameters: Floats) -> list[str]:
        """Return a phrase for each constant that is negligible in all its rows, or dominates."""
        _, constant, varying = self._terms(parameters)
        shares = constant / (constant + varying)
        phrases = []
        for k, name in enumerate(self.names[: len(self.labels)]):
            if shares[self.strata == k].max() < _NEGLIGIBLE_RATIO:
                phrases.append(f"{name} is 0")
            elif shares[self.strata == k].min() > 1 - _NEGLIGIBLE_RATIO:
                phrases.append(f"{name} is infinite")
        return phrases
