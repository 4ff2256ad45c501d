"""The Laplace approximation to -2 log-likelihood, and its exact gradient.

The criterion is -2 log p(y | eta) + u'u + log|M| at the conditional modes, which PIRLS finds. M has
the weights that the family chooses, expected or observed. The modes move with the parameters, and
the weights in M move with the modes. The first two terms are stationary at the modes, so only
log|M| feels that movement, and one more solve with the observed weights accounts for all of it.
"""

from functools import cached_property

import numpy as np

from mixedformula._types import Floats
from mixedformula.covariance import JointStructure
from mixedformula.engine.layout import spread_along, sum_of_products
from mixedformula.engine.other_minima import Minima
from mixedformula.engine.pirls import GeneralizedSystem, Pirls, WeightedProblem


class LaplaceCriterion:
    """The Laplace criterion, as a function of the whitened template and the unbounded parameters.

    The unbounded parameters are beta, unless `joint` leaves it to PIRLS, and then phi if it is
    estimated. The best solution so far is the start of the next, so each search needs a separate
    criterion.

    Parameters
    ----------
    beta, eta : ndarray
        A start: coefficients in the system's basis, and a predictor inside the family's range.
    phi : float
        The log of the dispersion or shape. It stays at this value unless `phi_is_estimated`.
    """

    # Further starts are large and small, but none is huge, where the approximation is apt to fail.
    start_sizes: tuple[float, ...] = (10.0, 0.1)

    def __init__(
        self,
        system: GeneralizedSystem,
        structure: JointStructure,
        beta: Floats,
        eta: Floats,
        phi: float,
        *,
        phi_is_estimated: bool,
        joint: bool = False,
    ) -> None:
        self.system, self.structure = system, structure
        self.phi, self.phi_is_estimated, self.joint = phi, phi_is_estimated, joint
        self.beta, self.eta, self.best = beta, eta, np.inf
        self.unbounded_units: Floats = np.ones(len(self.unbounded(beta, phi)))

    def unbounded(self, beta: Floats, phi: float) -> Floats:
        """Return the vector of unbounded parameters: whichever of `beta` and `phi` are searched."""
        searched = np.empty(0) if self.joint else beta
        return np.concatenate([searched, [phi] if self.phi_is_estimated else []])

    @property
    def flops(self) -> float:
        """The approximate cost of one evaluation with its derivatives, in flops of dense BLAS."""
        rows, columns = self.system.X.shape
        return 4 * (self.system.plan.flops + 1e7) + 1000.0 * rows * (10 + columns)

    def evaluate(self, root: Floats, unbounded: Floats) -> "LaplaceSolution":
        """Return the solution at one point, or raise LinAlgError if PIRLS reaches no modes."""
        beta = self.beta if self.joint else unbounded[: len(self.beta)]
        phi = float(unbounded[-1]) if self.phi_is_estimated else self.phi
        with np.errstate(all="ignore"):
            solution = self._solve(root, beta, phi)
        if not np.isfinite(solution.value):
            raise np.linalg.LinAlgError("the criterion is not finite")
        if solution.value < self.best:
            self.beta, self.eta, self.best = solution.point.beta, solution.point.eta, solution.value
        return solution

    def _solve(self, root: Floats, beta: Floats, phi: float) -> "LaplaceSolution":
        """Return the solution at one point; quadrature overrides this with its kind of solution."""
        return LaplaceSolution(self, root, beta, phi)


class LaplaceSolution:
    """The modes and the Laplace criterion at one point.

    `point` holds the modes. `newton` is the problem with the observed weights there, and `weighted`
    is the one with the weights that define M.
    """

    def __init__(self, criterion: LaplaceCriterion, root: Floats, beta: Floats, phi: float) -> None:
        self.criterion, self.system, self.phi = criterion, criterion.system, phi
        mode = Pirls(self.system, root, phi, criterion.joint).mode(beta, criterion.eta)
        self.point, self.newton = mode.point, mode.newton
        self.weighted = mode.newton
        if self.point.rows.weights is not mode.newton.weights:
            self.weighted = WeightedProblem(
                self.system, root, self.point.rows.weights, criterion.joint
            )
        constant = self.system.likelihood.constant(phi)
        self.value = float(self.point.value + self.weighted.factor.log_det + constant)
        rounding = 2e-14 * (abs(constant) + abs(self.value) + np.abs(self.point.rows.weights).sum())
        self.noise = float(rounding + np.sqrt(mode.decrement * len(self.point.b)))

    def _derivatives(self) -> tuple[Floats, Floats, float]:
        """Return the derivatives in the template, in each row's X beta, and in phi."""
        system, point, rows = self.system, self.point, self.point.rows
        trace, entries = self.weighted.factor.trace_and_entries()
        # log|M| changes with a row's weight by z'Kz, and so with its eta by `log_det_gradient`.
        leverage = system.effects.quadratic(entries)
        log_det_gradient = leverage * rows.weights_derivative()
        # The modes respond to a change in eta, which takes part of that change back.
        moved = self.newton.solve(system.effects.transpose @ log_det_gradient, log_det_gradient)[2]
        net_gradient = log_det_gradient - rows.observed * moved
        covariance_gradient = trace + sum_of_products(
            system.effects.blocks, system.effects.transpose @ net_gradient - point.v, point.v
        )
        phi_gradient = 0.0
        if self.criterion.phi_is_estimated:
            direct, scaling = system.likelihood.phi_derivatives(point.eta, rows, self.phi)
            phi_gradient = float(
                np.sum(direct + scaling * (leverage * rows.weights + moved * rows.score))
            )
        return covariance_gradient, net_gradient - 2 * rows.score, phi_gradient

    @cached_property
    def _gradient(self) -> tuple[Floats, Floats]:
        """The derivatives of the criterion in the template and in the unbounded parameters."""
        with np.errstate(all="ignore"):
            covariance_gradient, by_row, phi_gradient = self._derivatives()
        return covariance_gradient, self.criterion.unbounded(by_row @ self.system.X, phi_gradient)

    @property
    def covariance_gradient(self) -> Floats:
        """G, the derivative of the criterion in the covariance template."""
        return self._gradient[0]

    @property
    def unbounded_gradient(self) -> Floats:
        """The derivative of the criterion in each unbounded parameter."""
        return self._gradient[1]

    def information(self, directions: Floats) -> Floats:
        """Return the average information along `directions` and the unbounded parameters.

        It is computed for the working linear model, whose response has the variance 1 / W.
        """
        system, point, rows = self.system, self.point, self.point.rows
        count, p = len(directions), system.X.shape[1]
        columns = [system.effects.matrix @ spread_along(system.effects.blocks, directions, point.v)]
        columns.append(system.X)
        if self.criterion.phi_is_estimated:
            scaling = system.likelihood.phi_derivatives(point.eta, rows, self.phi)[1]
            working = rows.score / np.maximum(rows.expected, np.finfo(float).tiny)
            columns.append(-(scaling * working)[:, None])
        total = self.weighted.projected(np.hstack(columns))[1]
        result = average_information(total, slice(count, count + p))
        if not self.criterion.joint:
            return result
        kept = np.r_[:count, count + p : len(total)]
        return (2 * total - result)[kept[:, None], kept]  # with beta profiled out

    def other_starts(self, root: Floats, unbounded: Floats) -> list[tuple[Floats, Floats]]:
        """Return the templates and unbounded parameters near which there may be other minima."""
        system, point = self.system, self.point
        weighted = system.X * point.rows.expected[:, None]
        minimum = Minima(
            blocks=system.effects.blocks,
            information=system.effects.within_levels(point.rows.expected),
            random=system.effects.transpose @ weighted,
            fixed=system.X.T @ weighted,
            random_scores=point.v[:, None],
            fixed_scores=system.X.T @ point.rows.score[:, None],
            roots=root[None],
            gradients=self.covariance_gradient[None],
            df=np.inf,
        )
        return [
            (
                start.covariances[0],
                self.criterion.unbounded(point.beta + start.coefficients[0], self.phi),
            )
            for start in minimum.suggestions()
        ]


def average_information(products: Floats, fixed: slice) -> Floats:
    """Return the approximate Hessian of a deviance in beta and the covariance parameters.

    `products` is C'V^-1 C, where C has the columns of X at `fixed`, and dV V^-1 (y - X beta) for
    each covariance parameter. The Hessian for beta is twice its products. For the other parameters,
    with beta profiled out, it is their products once.
    """
    solved = np.linalg.lstsq(products[fixed, fixed], products[fixed], rcond=1e-14)[0]
    return products + products[:, fixed] @ solved
