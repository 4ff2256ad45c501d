"""The frozen record of a generalized fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mixedformula._machine import blas_threads
from mixedformula._types import Floats
from mixedformula.covariance import JointStructure
from mixedformula.engine.conditioning import triangle, triangular_inverse
from mixedformula.engine.factor import BlockedFactor
from mixedformula.engine.laplace import LaplaceCriterion
from mixedformula.engine.likelihood import Likelihood, Rows
from mixedformula.engine.links import mean_slope
from mixedformula.engine.pirls import GeneralizedSystem, Weighted
from mixedformula.engine.quadrature import QuadratureCriterion
from mixedformula.errors import ConvergenceWarning, warn
from mixedformula.families import Family
from mixedformula.inference.record import Estimates
from mixedformula.optimize.hessian import hessian
from mixedformula.optimize.problem import Position

# A direction of beta that keeps less than this share of its information is separated.
_SEPARATED = 1e-7


@dataclass(frozen=True, eq=False)
class Problem:
    """A generalized model, with a point from which its criterion can be evaluated.

    Attributes
    ----------
    basis : ndarray of shape (p, p)
        Upper triangular; the system's coefficients are `basis @ beta`.
    phi, free_phi : float and bool
        The log of the dispersion or shape, and whether it is estimated.
    coefficients, eta : ndarray
        The point: beta in the system's basis, and the linear predictor.
    """

    family: Family
    nAGQ: int
    system: GeneralizedSystem
    basis: Floats
    phi: float
    free_phi: bool
    coefficients: Floats
    eta: Floats


def criterion_of(problem: Problem, structure: JointStructure) -> LaplaceCriterion:
    """A new criterion, with a warm start of its own."""
    kind = QuadratureCriterion if problem.nAGQ > 1 else LaplaceCriterion
    criterion = kind(
        problem.system,
        structure,
        problem.coefficients,
        problem.eta,
        problem.phi,
        free_phi=problem.free_phi,
        joint=problem.nAGQ == 0,
    )
    if isinstance(criterion, QuadratureCriterion):
        criterion.points = problem.nAGQ
    return criterion


@dataclass(frozen=True, eq=False)
class GeneralizedEstimates(Estimates):
    """A generalized fit.

    Attributes
    ----------
    problem : Problem
        The model, at its optimum.
    criterion : float
        -2 times the approximate log-likelihood.
    log_det : float
        log|Lambda'Z'WZ Lambda + I|.
    """

    problem: Problem
    criterion: float
    log_det: float

    @property
    def _likelihood(self) -> Likelihood:
        return self.problem.system.likelihood

    def _rows(self) -> Rows:
        with np.errstate(all="ignore"):
            return self._likelihood.at(self.linear_predictor, self.problem.phi)

    @property
    def value(self) -> float:
        """The criterion that was minimized."""
        return self.criterion

    @property
    def sigma(self) -> float | None:
        """The root of the dispersion, in a family that has one."""
        return float(np.exp(self.problem.phi / 2)) if self._likelihood.dispersed else None

    @property
    def is_normal(self) -> bool:
        """Whether the family is the Gaussian."""
        return self.problem.family.name == "gaussian"

    @property
    def phi(self) -> float:
        """It is 0 where there is neither dispersion nor shape."""
        return self.problem.phi

    @property
    def shape(self) -> float:
        """The negative binomial's theta; NaN for other families."""
        own = self.problem.family.name == "negative binomial"
        return float(np.exp(self.problem.phi)) if own else np.nan

    @property
    def unit(self) -> float:
        """Theta is on the scale of the link."""
        return 1.0

    @property
    def n_parameters(self) -> int:
        """Beta, theta, and an estimated dispersion or shape."""
        return len(self.beta) + len(self.white_theta) + self.problem.free_phi

    @property
    def response(self) -> Floats:
        """For the binomial, a proportion."""
        return self._likelihood.y

    def to_mean(self, link: Floats) -> Floats:
        """The inverse link."""
        with np.errstate(all="ignore"):
            return self._likelihood.link.mean(link)

    def mean_slope(self, link: Floats) -> Floats:
        """Its derivative."""
        with np.errstate(all="ignore"):
            return mean_slope(self._likelihood.link, link)

    @property
    def prior_weights(self) -> Floats:
        """The likelihood's."""
        return self._likelihood.weights

    @property
    def working_weights(self) -> Floats:
        """Those of the Laplace approximation."""
        return self._rows().weights

    def _weighted(self) -> Weighted:
        return Weighted(self.problem.system, self.root, self.working_weights, joint=False)

    def factor(self) -> BlockedFactor:
        """At the conditional modes."""
        return self._weighted().factor

    @cached_property
    def _information(self) -> Floats:
        """X'V^-1 X in the system's basis."""
        with blas_threads(self.problem.system.plan.threaded):
            return self._weighted().fixed[1]

    @property
    def RX(self) -> Floats:
        """That of the last weighted least-squares problem."""
        return triangle([_half(self._information, 0.5).T], None) @ self.problem.basis

    @cached_property
    def vcov(self) -> Floats:
        """From the Hessian in all parameters; for nAGQ=0, where beta is not one, from RX."""
        information = self._information if self.problem.nAGQ == 0 else self._full_information()
        half = triangular_inverse(self.problem.basis) @ _half(information, -0.5)
        return half @ half.T

    def _full_information(self) -> Floats:
        # As in R, the negative binomial's shape is held at its estimate.
        problem = replace(self.problem, free_phi=self._likelihood.dispersed)
        criterion = criterion_of(problem, self.terms.structure)
        chart = self.terms.structure.chart(self.white_theta)
        position = Position(chart, criterion.free(problem.coefficients, problem.phi))
        # The basis suits the start of the search, which may have been far from here.
        levels = max(min(block.levels for block in self.terms.blocks), 8)
        sizes = (4 * levels / self._information.diagonal().clip(min=4 * levels)) ** 0.5
        criterion.free_units[: len(sizes)] = sizes
        units = np.concatenate([chart.units(), criterion.free_units])
        fixed = len(self.white_theta) + np.arange(len(self.beta))
        others = np.setdiff1d(np.arange(len(units)), fixed)
        try:
            with blas_threads(problem.system.plan.threaded):
                full = hessian(criterion, position) * units * units[:, None] / 2
            # A parameter that the data do not identify has no curvature, and no effect on beta.
            inverse = np.linalg.pinv(full[np.ix_(others, others)], 1e-7, hermitian=True)
            coupling = full[np.ix_(fixed, others)]
            information = full[np.ix_(fixed, fixed)] - coupling @ inverse @ coupling.T
            if np.linalg.eigvalsh(information).min(initial=0) > -1e-6:
                return information / sizes / sizes[:, None]
        except np.linalg.LinAlgError:
            pass
        warn(
            "The Hessian is not that of a maximum, so these standard errors treat the covariance "
            "parameters as known and may be too small. Check convergence(), or simplify the model.",
            ConvergenceWarning,
        )
        return self._information

    def residuals(self, kind: str) -> Floats:
        """As in R, none is divided by the dispersion."""
        likelihood, rows, phi = self._likelihood, self._rows(), self.problem.phi
        raw = self.response - self.mean
        if kind == "response":
            return raw
        dispersion = (self.sigma or 1.0) ** 2
        if kind == "deviance":
            return np.sign(raw) * np.sqrt(dispersion * rows.deviance.clip(min=0))
        with np.errstate(all="ignore"):
            if kind == "working":
                return rows.score / rows.expected
            scaled = raw * np.sqrt(likelihood.weights / likelihood.variance(self.mean, phi))
        return np.where(raw == 0, 0.0, scaled)

    def devfun_size(self) -> int:
        """Theta, and then beta unless nAGQ is 0."""
        return len(self.white_theta) + len(self.beta) * (self.problem.nAGQ > 0)

    def devfun(self, parameters: Floats) -> float:
        """With any dispersion or shape at its estimate."""
        problem, joint = self.problem, self.terms.structure
        theta, beta = np.split(parameters, [len(self.white_theta)])
        criterion = criterion_of(problem, joint)
        free = criterion.free(problem.basis @ beta if len(beta) else beta, problem.phi)
        with blas_threads(problem.system.plan.threaded):
            return criterion.evaluate(joint.factor(self.terms.from_user(theta)), free).value

    def components(self) -> dict[str, float]:
        """The parts of the criterion, under lme4's names."""
        wrss = float(np.sum(self.residuals("pearson") ** 2))
        ussq = sum(float((u**2).sum()) for u in self.u)
        return {
            "ldL2": self.log_det,
            "ldRX2": 2 * float(np.log(self.RX.diagonal()).sum()),
            "wrss": wrss,
            "ussq": ussq,
            "pwrss": wrss + ussq,
            "drsum": float(np.sum(self.residuals("deviance") ** 2)),
            "REML": np.nan,
            "dev": self.value,
            "sigmaML": self.sigma or np.nan,
            "sigmaREML": np.nan,
        }

    def cautions(self) -> list[tuple[str, str]]:
        """Estimates that are really infinite."""
        found = []
        if separated := self._separated():
            advice = (
                "Some rows are fitted perfectly, so those estimates are really infinite and their "
                "standard errors mean nothing. Merge or drop the levels or predictors concerned."
            )
            found.append((f"the data are separated in {', '.join(separated)}", advice))
        if group := self._deciding_group():
            advice = f"Its variance is really infinite. Analyse one row for each {group}."
            found.append((f"the response is all successes or all failures in each {group}", advice))
        if self.problem.free_phi and self.shape > 1e4 * (1 + self.mean.max()):
            advice = "The counts are not overdispersed; use glmer() with family='poisson'."
            found.append(("the negative binomial's theta is in effect infinite", advice))
        return found

    def _deciding_group(self) -> str | None:
        """A grouping factor whose level settles a binary response, though levels repeat."""
        y, weights = self.response, self.prior_weights
        if self.problem.family.name != "binomial" or ((y > 0) & (y < 1)).any():
            return None
        for group in (term.group for term in self.design.terms):
            successes, trials = (np.bincount(group.codes, w) for w in (weights * y, weights))
            if np.median(trials) > 1 and not (successes * (trials - successes)).any():
                return group.name
        return None

    def _separated(self) -> list[str]:
        """The coefficients in directions along which every row's weight has vanished."""
        likelihood, X = self._likelihood, self.problem.system.X
        if likelihood.dispersed or not X.shape[1]:
            return []
        with np.errstate(all="ignore"):
            first = likelihood.at(likelihood.link.of(likelihood.first_means()), self.problem.phi)
        weights = self._rows().expected
        if not (weights < 1e3 * _SEPARATED * first.expected).any():
            return []
        change = triangular_inverse(triangle([X], first.expected))
        kept, directions = np.linalg.eigh(change.T @ (X.T * weights @ X) @ change)
        lost = triangular_inverse(self.problem.basis) @ change @ directions[:, kept < _SEPARATED]
        sizes = np.linalg.norm(lost, axis=1) * np.linalg.norm(self.design.X, axis=0)
        return [
            name
            for name, size in zip(self.design.names, sizes, strict=True)
            if size > 1e-3 * sizes.max()
        ]


def _half(information: Floats, power: float) -> Floats:
    """H with H H' a power of a matrix, whose eigenvalues under separation are rounding error."""
    values, vectors = np.linalg.eigh(information)
    return vectors * np.maximum(np.abs(values), 1e-16 * values.max(initial=1.0)) ** power
