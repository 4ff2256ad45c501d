"""The frozen record of a generalized fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats
from mixedformula.covariance import JointStructure
from mixedformula.engine.accuracy import LaplaceCheck
from mixedformula.engine.cholesky.factor import BlockedFactor
from mixedformula.engine.conditioning import qr_triangle, triangular_inverse
from mixedformula.engine.laplace import LaplaceCriterion
from mixedformula.engine.pirls import GeneralizedSystem, WeightedProblem
from mixedformula.engine.quadrature import MANY_POINTS, QuadratureCriterion
from mixedformula.errors import ConvergenceWarning, warn
from mixedformula.families import Family
from mixedformula.families.likelihood import Likelihood, RowDerivatives
from mixedformula.families.links import mean_derivative
from mixedformula.fitting.cautions import generalized_cautions
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.infinite import infinite_directions
from mixedformula.fitting.remedies import approximation_remedy
from mixedformula.optimize.hessian import hessian
from mixedformula.optimize.problem import Position


@dataclass(frozen=True, eq=False)
class GlmmState:
    """A generalized model, with a point from which its criterion can be evaluated.

    Attributes
    ----------
    basis : ndarray of shape (p, p)
        Upper triangular; the system's coefficients are `basis @ beta`.
    phi, free_phi : float and bool
        The log of the dispersion or shape, and whether it is estimated.
    coefficients, eta : ndarray
        The point: beta in the system's basis, and the linear predictor.
    plain_quadrature : bool
        Whether quadrature is the Gauss-Hermite sum without safeguards, as some saved fits have it.
    """

    family: Family
    nAGQ: int
    system: GeneralizedSystem
    basis: Floats
    phi: float
    phi_is_estimated: bool
    coefficients: Floats
    eta: Floats
    plain_quadrature: bool = False


def criterion_of(problem: GlmmState, structure: JointStructure) -> LaplaceCriterion:
    """A new criterion, with a warm start of its own."""
    kind = QuadratureCriterion if problem.nAGQ > 1 else LaplaceCriterion
    criterion = kind(
        problem.system,
        structure,
        problem.coefficients,
        problem.eta,
        problem.phi,
        phi_is_estimated=problem.phi_is_estimated,
        joint=problem.nAGQ == 0,
    )
    if isinstance(criterion, QuadratureCriterion):
        criterion.points, criterion.plain = problem.nAGQ, problem.plain_quadrature
    return criterion


@dataclass(frozen=True, eq=False)
class GeneralizedEstimates(Estimates):
    """A generalized fit.

    Attributes
    ----------
    problem : GlmmState
        The model, at its optimum.
    criterion : float
        -2 times the approximate log-likelihood.
    log_det : float
        log|Lambda'Z'WZ Lambda + I|.
    """

    problem: GlmmState
    criterion: float
    log_det: float

    @property
    def _likelihood(self) -> Likelihood:
        return self.problem.system.likelihood

    def _rows(self) -> RowDerivatives:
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
        return self.problem.family._is_normal

    @property
    def is_discrete(self) -> bool:
        """Whether the likelihood is a probability, and not a density."""
        return self.problem.family._is_discrete

    @property
    def phi(self) -> float:
        """It is 0 where there is neither dispersion nor shape."""
        return self.problem.phi

    @property
    def shape(self) -> float:
        """The negative binomial's theta; NaN for other families."""
        return self.problem.family._shape(self.phi)

    @property
    def unit(self) -> float:
        """Theta is on the scale of the link."""
        return 1.0

    @property
    def n_parameters(self) -> int:
        """Beta, theta, and an estimated dispersion or shape."""
        return len(self.beta) + len(self.whitened_theta) + self.problem.phi_is_estimated

    @property
    def response(self) -> Floats:
        """For the binomial, a proportion."""
        return self._likelihood.y

    def to_mean(self, link: Floats) -> Floats:
        """The inverse link."""
        with np.errstate(all="ignore"):
            return self._likelihood.link.mean(link)

    def mean_derivative(self, link: Floats) -> Floats:
        """Its derivative."""
        with np.errstate(all="ignore"):
            return mean_derivative(self._likelihood.link, link)

    @property
    def prior_weights(self) -> Floats:
        """The likelihood's."""
        return self._likelihood.weights

    @property
    def working_weights(self) -> Floats:
        """Those of the Laplace approximation."""
        return self._rows().weights

    def _weighted(self) -> WeightedProblem:
        return WeightedProblem(self.problem.system, self.root, self.working_weights, joint=False)

    def factor(self) -> BlockedFactor:
        """At the conditional modes."""
        return self._weighted().factor

    @cached_property
    def _information(self) -> Floats:
        """X'V^-1 X in the system's basis."""
        with one_blas_thread():
            return self._weighted().fixed[1]

    @property
    def RX(self) -> Floats:
        """That of the last weighted least-squares problem."""
        return qr_triangle([_half(self._information, 0.5).T], None) @ self.problem.basis

    @cached_property
    def vcov(self) -> Floats:
        """From the Hessian in all parameters; for nAGQ=0, where beta is not one, from RX."""
        information = self._information if self.problem.nAGQ == 0 else self._full_information()
        half = triangular_inverse(self.problem.basis) @ _half(information, -0.5)
        return half @ half.T

    def _full_information(self) -> Floats:
        # As in R, the negative binomial's shape is held at its estimate.
        problem = replace(self.problem, phi_is_estimated=self._likelihood.dispersed)
        criterion = criterion_of(problem, self.terms.structure)
        chart = self.terms.structure.chart(self.whitened_theta)
        position = Position(chart, criterion.unbounded(problem.coefficients, problem.phi))
        # The basis suits the start of the search, which may have been far from here.
        levels = max(min(block.levels for block in self.terms.blocks), 8)
        sizes = (4 * levels / self._information.diagonal().clip(min=4 * levels)) ** 0.5
        criterion.unbounded_units[: len(sizes)] = sizes
        units = np.concatenate([chart.units(), criterion.unbounded_units])
        fixed = len(self.whitened_theta) + np.arange(len(self.beta))
        others = np.setdiff1d(np.arange(len(units)), fixed)
        try:
            with one_blas_thread():
                full = hessian(criterion, position) * units * units[:, None] / 2
            # A parameter that the data do not identify has no curvature, and no effect on beta.
            inverse = np.linalg.pinv(full[np.ix_(others, others)], 1e-7, hermitian=True)
            coupling = full[np.ix_(fixed, others)]
            information = full[np.ix_(fixed, fixed)] - coupling @ inverse @ coupling.T
            if np.linalg.eigvalsh(information).min(initial=0) > -1e-6:
                return information / sizes / sizes[:, None]
        except np.linalg.LinAlgError:
            pass
        cautions = self.cautions()
        remedy = cautions[0][1] if cautions else "Simplify the random effects."
        if not (cautions or self.search.converged):
            remedy = "Follow the advice that the fit gave when it did not converge."
        warn(
            "The Hessian is not that of a maximum, so these standard errors treat the covariance "
            f"parameters as known and may be too small. {remedy}",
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
        return len(self.whitened_theta) + len(self.beta) * (self.problem.nAGQ > 0)

    def devfun(self, parameters: Floats) -> float:
        """With any dispersion or shape at its estimate."""
        problem, joint = self.problem, self.terms.structure
        theta, beta = np.split(parameters, [len(self.whitened_theta)])
        criterion = criterion_of(problem, joint)
        unbounded = criterion.unbounded(problem.basis @ beta if len(beta) else beta, problem.phi)
        with one_blas_thread():
            return criterion.evaluate(joint.factor(self.terms.from_user(theta)), unbounded).value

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
        """Estimates that are infinite or on an edge, and an approximation that has broken down."""
        return generalized_cautions(self)

    @property
    def is_on_the_edge(self) -> bool:
        """Whether a link that needs a linear predictor of one sign has it at zero in some row."""
        if not self.problem.family._has_edge:
            return False
        link = self._likelihood.link
        near_data = link.of(self._likelihood.first_means())
        # The weights of counts grow toward the edge, so that a search stalls a little short of it.
        share = 1e-6 if self._likelihood.dispersed else 2e-4
        return bool((np.abs(self.linear_predictor) < share * np.abs(near_data)).any())

    @cached_property
    def curvature_has_vanished(self) -> bool:
        """Whether the fit lies in a hole of the Laplace approximation; quadrature has none."""
        if self.problem.nAGQ > 1 or not self._likelihood.has_plateau:
            return False
        with one_blas_thread():
            return self._laplace_check().curvature_has_vanished()

    def _laplace_check(self) -> LaplaceCheck:
        return LaplaceCheck(self.problem.system, self.root, self.linear_predictor, self.phi)

    @cached_property
    def breakdown(self) -> tuple[str, str] | None:
        """A finding and its advice, if the criterion here is far from the exact likelihood."""
        points = self.problem.nAGQ
        if points >= MANY_POINTS:
            return None
        if self.curvature_has_vanished:
            return (
                "the Laplace approximation breaks down: the curvature at a conditional mode all "
                "but vanishes, and there the approximate likelihood grows without limit",
                f"No estimate can be trusted. {approximation_remedy(self.design, curvature=True)}",
            )
        with one_blas_thread():
            worst = self._laplace_check().discrepancy()
            group, error = worst.group, worst.error
            if points > 1 and error:
                error = self._quadrature_error()
        if not abs(error) > worst.tolerance:
            return None
        method = f"quadrature with {points} points" if points > 1 else "the Laplace approximation"
        return (
            f"{method} breaks down: the random effects of {group} are far from normal given the "
            f"data, and -2 log L is too {'low' if error > 0 else 'high'} by about {abs(error):.0f}",
            "The estimates can be far off, above all the variances and the intercept. "
            + approximation_remedy(self.design, curvature=False, group=group),
        )

    def _quadrature_error(self) -> float:
        """What many more points would add to the criterion."""
        problem = replace(self.problem, nAGQ=MANY_POINTS, plain_quadrature=False)
        criterion = criterion_of(problem, self.terms.structure)
        unbounded = criterion.unbounded(problem.coefficients, problem.phi)
        try:
            return criterion.evaluate(self.root, unbounded).value - self.criterion
        except np.linalg.LinAlgError:
            return 0.0

    def deciding_group(self) -> str | None:
        """A grouping factor whose level settles a binary response, though levels repeat."""
        y, weights = self.response, self.prior_weights
        if not self._likelihood.is_binary:
            return None
        for group in (term.group for term in self.design.terms):
            successes, trials = (np.bincount(group.codes, w) for w in (weights * y, weights))
            if np.median(trials) > 1 and not (successes * (trials - successes)).any():
                return group.name
        return None

    @cached_property
    def infinite_directions(self) -> tuple[Floats, Floats]:
        """The directions of beta that have no bound, and one along which it escapes."""
        with one_blas_thread(), np.errstate(all="ignore"):
            return infinite_directions(self.problem.system, self.linear_predictor, self.phi)

    @property
    def infinite_coefficients(self) -> dict[int, int]:
        """The position of each infinite fixed effect, with its sign, or 0 if that is unknown."""
        span, escape = self.infinite_directions
        if not span.size:
            return {}
        to_beta, scales = (
            triangular_inverse(self.problem.basis),
            np.linalg.norm(self.design.X, axis=0),
        )
        sizes, moves = np.linalg.norm(to_beta @ span, axis=1) * scales, to_beta @ escape * scales
        signs = np.sign(moves) * (np.abs(moves) > 1e-6 * np.abs(moves).max())
        return {int(j): int(signs[j]) for j in np.flatnonzero(sizes > 1e-3 * sizes.max())}


def _half(information: Floats, power: float) -> Floats:
    """H with H H' a power of a matrix, whose eigenvalues under separation are rounding error."""
    values, vectors = np.linalg.eigh(information)
    return vectors * np.maximum(np.abs(values), 1e-16 * values.max(initial=1.0)) ** power
