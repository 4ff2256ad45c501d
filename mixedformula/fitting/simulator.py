"""Drawing new responses from a model whose parameters are known, by fitting or by assumption."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mixedformula._arguments import replicate_seeds
from mixedformula._types import Floats
from mixedformula.covariance.residual import Residual
from mixedformula.errors import FitError
from mixedformula.families import Family
from mixedformula.formula import Design
from mixedformula.formula.row_values import term_contribution, weights_or_ones


@dataclass(frozen=True, eq=False)
class AdditiveErrors:
    """Errors that are added to the rows' means, and whose covariance is sigma^2 `residual`."""

    residual: Residual

    def colour(self, innovations: Floats, mean: Floats) -> Floats:
        """Return the errors that independent `innovations` make in rows with these means."""
        return self.residual.colour(innovations)

    def whiten(self, errors: Floats, mean: Floats) -> Floats:
        """Return the innovations from which `colour` makes these errors."""
        return self.residual.whiten(errors)


@dataclass(frozen=True, eq=False)
class Simulator:
    """A model with known parameters, from which responses are drawn.

    Attributes
    ----------
    design : Design
        The rows to draw a response for.
    family : Family
        The response's distribution and link.
    fixed : ndarray of shape (n,)
        The part of the linear predictor that every replicate shares.
    roots : dict
        For the position of each term that is drawn anew, a root of its covariance.
    phi : float
        The logarithm of the dispersion or shape.
    curve : callable, optional
        For a nonlinear model, its mean as a function of the effects that are drawn.
    errors : AdditiveErrors, optional
        The normal errors of a linear or nonlinear fit. Without them, the family draws each row
        independently, given the random effects.
    """

    design: Design
    family: Family
    fixed: Floats
    roots: dict[int, Floats]
    phi: float
    curve: Callable[[dict[int, Floats]], Floats] | None = field(default=None, kw_only=True)
    errors: AdditiveErrors | None = field(default=None, kw_only=True)

    @property
    def weights(self) -> Floats:
        """Each row's prior weight; for the binomial, its number of trials."""
        design = self.design
        if design.y.ndim == 2:
            return design.y.sum(axis=1)
        return weights_or_ones(design)

    def draw(self, seed: np.random.SeedSequence) -> Floats:
        """Return one simulated response, with the shape of the design's response."""
        rng = np.random.default_rng(seed)
        mean = self._mean({k: self._effects(k, rng) for k in self.roots})
        y = self._response(mean, rng)
        if self.design.y.ndim == 2:
            return np.column_stack([y, self.weights - y])
        return self.family._on_mean_scale(y, self.weights)

    def frame(self, count: int, seed: object) -> pd.DataFrame:
        """Return `count` responses, each in a column, or in two for successes and failures."""
        names = [f"sim_{k + 1}" for k in range(count)]
        values = np.column_stack([self.draw(child) for child in replicate_seeds(seed, count)])
        columns = pd.Index(names)
        if self.design.y.ndim == 2:
            columns = pd.MultiIndex.from_product([names, ["successes", "failures"]])
        return self.design.pad_columns(values, columns)

    def _effects(self, k: int, rng: np.random.Generator) -> Floats:
        """Draw the random effects of term k, with a row for each level."""
        root, n_levels = self.roots[k], self.design.terms[k].group.n_levels
        return rng.standard_normal((n_levels, len(root))) @ root.T

    def _mean(self, drawn: dict[int, Floats]) -> Floats:
        """Return each row's mean with some terms' effects; raise FitError if one is not valid."""
        family, eta = self.family, self.fixed
        if self.curve is None:
            for k, effects in drawn.items():
                term = self.design.terms[k]
                eta = eta + term_contribution(term.values, effects, term.group.codes)
        elif not np.isfinite(eta := self.curve(drawn)).all():
            raise FitError(
                "Simulated random effects take a parameter to where the model is not finite. "
                "Give it a scale with no bounds, such as its log."
            )
        with np.errstate(all="ignore"):
            mean = family._link_function.mean(eta)
        least, greatest = family._mean_range
        if not ((mean >= least) & (mean <= greatest)).all():
            # Under a link with no edge, only a huge variance can make a mean overflow.
            remedy = "Simulate with smaller variances, or with the random effects at their modes."
            raise FitError(
                f"Simulated random effects take a mean outside the {family.name} family's "
                f"range under the {family.link} link. "
                f"{family._edge_remedy if family._has_edge else remedy}"
            )
        return mean

    def _response(self, mean: Floats, rng: np.random.Generator) -> Floats:
        """Draw each row's value around its mean; for the binomial, its number of successes."""
        if self.errors is None:
            return self.family._draw(mean, self.phi, self.weights, rng)
        innovations = np.exp(self.phi / 2) * rng.standard_normal(len(mean))
        return mean + self.errors.colour(innovations, mean)
