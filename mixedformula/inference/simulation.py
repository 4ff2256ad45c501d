"""New responses from a fitted model, or from one whose parameters are given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._arguments import replicate_seeds
from mixedformula._types import Floats
from mixedformula.errors import FitError
from mixedformula.families import Family, Gaussian
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.generalized_estimates import GeneralizedEstimates
from mixedformula.formula import Design
from mixedformula.formula.row_values import term_contribution, weights_or_ones


@dataclass(frozen=True, eq=False)
class Simulator:
    """A model with known parameters.

    Attributes
    ----------
    fixed : ndarray of shape (n,)
        The part of the linear predictor that every replicate shares.
    roots : dict
        For the position of each term that is drawn anew, a root of its covariance.
    phi : float
        The log of the dispersion or shape.
    curve : callable, optional
        For a nonlinear model, its mean as a function of the effects that are drawn.
    """

    design: Design
    family: Family
    fixed: Floats
    roots: dict[int, Floats]
    phi: float
    curve: Callable[[dict[int, Floats]], Floats] | None = field(default=None, kw_only=True)

    @property
    def weights(self) -> Floats:
        """The prior weights; for the binomial, the trials."""
        design = self.design
        if design.y.ndim == 2:
            return design.y.sum(axis=1)
        return weights_or_ones(design)

    def _effects(self, k: int, rng: np.random.Generator) -> Floats:
        return (
            rng.standard_normal((self.design.terms[k].group.n_levels, len(self.roots[k])))
            @ self.roots[k].T
        )

    def _response(self, mean: Floats, rng: np.random.Generator) -> Floats:
        """Draw each row's value around its mean; for the binomial, its number of successes."""
        return self.family._draw(mean, self.phi, self.weights, rng)

    def draw(self, seed: np.random.SeedSequence) -> Floats:
        """One response, in the form of the design's own."""
        rng, eta = np.random.default_rng(seed), self.fixed
        drawn = {k: self._effects(k, rng) for k in self.roots}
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
            mean, weights = self.family._link_function.mean(eta), self.weights
        least, greatest = self.family._mean_range
        if not ((mean >= least) & (mean <= greatest)).all():
            # Under a link with no edge, only a huge variance can make a mean overflow.
            remedy = "Simulate with smaller variances, or with the random effects at their modes."
            raise FitError(
                f"Simulated random effects take a mean outside the {self.family.name} family's "
                f"range under the {self.family.link} link. "
                f"{self.family._edge_remedy if self.family._has_edge else remedy}"
            )
        y = self._response(mean, rng)
        if self.design.y.ndim == 2:
            return np.column_stack([y, weights - y])
        return self.family._on_mean_scale(y, weights)

    def frame(self, count: int, seed: Any) -> pd.DataFrame:
        """A column for each replicate; two, where the response is successes and failures."""
        names = [f"sim_{k + 1}" for k in range(count)]
        values = np.column_stack([self.draw(own) for own in replicate_seeds(seed, count)])
        columns = pd.Index(names)
        if self.design.y.ndim == 2:
            columns = pd.MultiIndex.from_product([names, ["successes", "failures"]])
        return self.design.pad_columns(values, columns)


@dataclass(frozen=True, eq=False)
class Resampler(Simulator):
    """A linear model whose effects and errors are drawn from their own estimates."""

    pools: dict[int, Floats]
    residuals: Floats

    def _effects(self, k: int, rng: np.random.Generator) -> Floats:
        return rng.choice(self.pools[k], len(self.pools[k]))

    def _response(self, mean: Floats, rng: np.random.Generator) -> Floats:
        """Add to each mean a residual that is drawn with replacement."""
        return mean + rng.choice(self.residuals, len(self.residuals)) / np.sqrt(self.weights)


def simulator_of(estimates: Estimates, kept: list[int], resample: bool = False) -> Simulator:
    """A fit as a model to draw from, with the terms `kept` at their conditional modes."""
    design, roots = estimates.design, {}
    fixed = estimates.linear_predictor
    for k, term in enumerate(design.terms):
        if k not in kept:
            roots[k] = estimates.unit * estimates.factors[k]
            fixed = fixed - term_contribution(term.values, estimates.effects[k], term.group.codes)
    if isinstance(estimates, GeneralizedEstimates):
        return Simulator(design, estimates.state.family, fixed, roots, estimates.state.phi)
    phi = estimates.phi
    curve = estimates.curve
    if not resample:
        return Simulator(design, Gaussian(), fixed, roots, phi, curve=curve)
    # Estimates are shrunken, so they get the fitted spread back (Carpenter et al. 2003).
    pools = {k: _standardized(estimates.u[k]) @ root.T for k, root in roots.items()}
    residuals = estimates.unit * _standardized(estimates.residuals("pearson")[:, None])[:, 0]
    return Resampler(design, Gaussian(), fixed, roots, phi, pools, residuals, curve=curve)


def _standardized(values: Floats) -> Floats:
    """Centred, and with the identity for their covariance where they vary."""
    left, sizes, right = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    return np.sqrt(len(values)) * (left * (sizes > 1e-8 * sizes[0])) @ right
