"""The estimates of a linear fit."""

from dataclasses import dataclass

import numpy as np

from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats
from mixedformula.engine.cholesky.factor import BlockedFactor
from mixedformula.engine.conditioning import triangular_inverse
from mixedformula.engine.layout import sum_of_squares
from mixedformula.engine.pls import LinearCriterion, profiled_residual_term
from mixedformula.errors import Caution
from mixedformula.fitting.estimates import Estimates


@dataclass(frozen=True, eq=False)
class LinearEstimates(Estimates):
    """A linear fit.

    Attributes
    ----------
    criterion : LinearCriterion
        The cross-products, and whether the fit is by REML.
    log_det : float
        log|Lambda'Z'WZ Lambda + I|.
    upper : ndarray of shape (p, p)
        RX.
    slope, scores : ndarray
        Those of the solution at the optimum.
    wrss, pwrss : float
        The weighted residual sum of squares, without and with the penalty u'u.
    """

    criterion: LinearCriterion
    log_det: float
    upper: Floats
    covariance_gradient: Floats
    scores: Floats
    wrss: float
    pwrss: float

    @property
    def reml(self) -> bool:
        """Whether the fit is by REML."""
        return self.criterion.reml

    def other_boundaries(self) -> list[str]:
        """With an effect for every row, the residual variance can be what vanishes."""
        return ["the residual variance is 0"] if self.wrss < 1e-5 * self.pwrss else []

    def cautions(self) -> list[Caution]:
        """Random effects that the fixed ones span."""
        terms, fixed, found = self.terms, self.criterion.products.random[:, :-1], []
        spanned = [k for k, block in enumerate(terms.block_of) if block.levels <= len(self.beta)]
        for k in (k for k in spanned if k not in terms.collinear):
            place, term = terms.structure.places[k], self.design.terms[k]
            left = terms.squares[k] - sum_of_squares(terms.blocks, fixed)[place, place]
            is_general = term.bar.structure_class.is_general
            least = np.linalg.eigvalsh(left)[0] if is_general else left.diagonal().min()
            if not term.bar.hom and least < 1e-10 * self.nobs:
                advice = (
                    "The data cannot tell its variance, nor the errors of the fixed effects that "
                    f"it touches. Make {term.group.name} fixed or random, and not both."
                )
                found.append(
                    Caution(f"the fixed effects already span an effect of {term.bar.text}", advice)
                )
        return found

    def value_by(self, reml: bool) -> float:
        """The REML or ML criterion at these covariance parameters."""
        nu = self.nobs - reml * len(self.beta)
        determinants = self.log_det + reml * self._log_det_fixed
        fit = profiled_residual_term(nu, self.pwrss)
        return float(determinants + fit - self.criterion.products.log_weights)

    @property
    def _log_det_fixed(self) -> float:
        return 2 * float(np.log(self.upper.diagonal()).sum())

    @property
    def value(self) -> float:
        """The criterion that was minimized."""
        return self.value_by(self.reml)

    @property
    def sigma(self) -> float:
        """The residual standard deviation."""
        return float(np.sqrt(self.pwrss / self.criterion.nu))

    @property
    def unit(self) -> float:
        """Theta is relative to sigma."""
        return self.sigma

    @property
    def n_parameters(self) -> int:
        """Beta, theta and sigma."""
        return len(self.beta) + len(self.whitened_theta) + 1

    @property
    def vcov(self) -> Floats:
        """Given theta."""
        half = self.sigma * triangular_inverse(self.upper)
        return half @ half.T

    @property
    def RX(self) -> Floats:
        """The upper-triangular factor of X'V^-1 X."""
        return self.upper

    @property
    def working_weights(self) -> Floats | None:
        """The prior weights."""
        return self.design.weights

    def factor(self) -> BlockedFactor:
        """Factor the stored cross-products."""
        return BlockedFactor(self.criterion.system.blocked, self.root)

    def residuals(self, kind: str) -> Floats:
        """Weights scale the Pearson and deviance residuals."""
        raw, weights = self.design.y - self.linear_predictor, self.design.weights
        return raw if weights is None or kind in ("response", "working") else raw * np.sqrt(weights)

    def devfun(self, parameters: Floats) -> float:
        """The profiled criterion at a theta."""
        return self.parts_at(parameters)[0]

    def parts_at(self, theta: Floats) -> tuple[float, float, float]:
        """The criterion, and the two parts that vary: the determinants, and nu log r^2."""
        criterion, root = self.criterion, self.terms.structure.factor(self.terms.from_user(theta))
        with one_blas_thread():
            solution = criterion.evaluate(root)
        fixed = criterion.reml * (solution.log_det_fixed + criterion.log_det_upper)
        r = solution.upper[-1, -1] * criterion.products.conditioning.scale
        return solution.value, solution.factor.log_det + fixed, 2 * criterion.nu * np.log(r)

    def components(self) -> dict[str, float]:
        """The parts of the criterion, under lme4's names."""
        return {
            "ldL2": self.log_det,
            "ldRX2": self._log_det_fixed,
            "wrss": self.wrss,
            "ussq": sum(float((u**2).sum()) for u in self.u),
            "pwrss": self.pwrss,
            "drsum": np.nan,
            "REML": self.value if self.reml else np.nan,
            "dev": np.nan if self.reml else self.value,
            "sigmaML": float(np.sqrt(self.pwrss / self.nobs)),
            "sigmaREML": float(np.sqrt(self.pwrss / (self.nobs - len(self.beta)))),
        }
