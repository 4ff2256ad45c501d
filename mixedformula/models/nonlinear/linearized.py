"""The record of a nonlinear fit, which is that of its linearized model, and what differs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats
from mixedformula.engine.cholesky.plan import Plan
from mixedformula.engine.effects import RandomMatrix, TermLayout
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.fitting.random_terms import engine_terms
from mixedformula.formula.row_values import weights_or_ones
from mixedformula.models.nonlinear.criterion import NonlinearCriterion
from mixedformula.models.nonlinear.pnls import NonlinearIterate, NonlinearSystem
from mixedformula.models.nonlinear.three_part_formula import NonlinearDesign


def linearized(design: NonlinearDesign, slopes: Floats, **changes: Any) -> NonlinearDesign:
    """With each column times the mean's derivative in its parameter."""
    (X, values), (fixed, random) = design.plain, design.owners
    parts = zip(design.terms, values, random, strict=True)
    terms = tuple(replace(term, values=own * slopes[owners].T) for term, own, owners in parts)
    return replace(design, X=X * slopes[fixed].T, terms=terms, **changes)


def system_of(design: NonlinearDesign, terms: TermLayout, memory: float) -> NonlinearSystem:
    """The engine's view of a design, on the whitened scale of some terms."""
    effects, (X, values) = RandomMatrix(terms, engine_terms(design)), design.plain
    loadings = np.zeros((len(design.formula.parameters), *effects.values.shape))
    parts = zip(terms.structure.places, terms.whitenings, values, design.owners[1], strict=True)
    for place, whitening, own, owners in parts:
        for row, column, k in zip(whitening, own.T, owners, strict=True):
            loadings[k, place] += np.outer(row, column)
    weights = weights_or_ones(design)
    plan = Plan(terms.blocks, *effects.entries(), memory)
    return NonlinearSystem(
        design.mean, design.y, weights, effects, loadings, X, design.owners[0], plan
    )


def point_at(
    system: NonlinearSystem, terms: TermLayout, beta: Floats, effects: list[Floats]
) -> NonlinearIterate:
    """A point at which to linearize, from effects in the data's units; it has no penalty."""
    b = terms.whitened_effects(effects)
    with np.errstate(all="ignore"):
        return NonlinearIterate(system, b, 0 * b, beta)


@dataclass(frozen=True, eq=False)
class NonlinearEstimates(LinearEstimates):
    """A nonlinear fit. Its linear predictor is the fitted mean."""

    design: NonlinearDesign

    def parameters_with(self, X: Floats, random: dict[int, tuple[Floats, Floats]]) -> Floats:
        """Each row's parameters; `random` has terms' plain columns with their rows' effects."""
        design = self.design
        phi = design.parameters_of(X, design.owners[0], self.beta)
        for k, (values, effects) in random.items():
            phi += design.parameters_of(values, design.owners[1][k], effects)
        return phi

    @property
    def curve(self) -> Callable[[dict[int, Floats]], Floats]:
        """The mean as a function of some terms' effects."""
        return self.mean_with

    def mean_with(self, drawn: dict[int, Floats]) -> Floats:
        """The fitted rows' mean, if some terms had other effects."""
        (X, values), terms = self.design.plain, enumerate(self.design.terms)
        random = {k: (values[k], drawn.get(k, self.effects[k])[t.group.codes]) for k, t in terms}
        return self.design.mean(self.parameters_with(X, random), 0)[0]

    def cautions(self) -> list[tuple[str, str]]:
        """Parameters that run off together, along a ridge where the criterion is all but flat."""
        variances = self.vcov.diagonal()
        inflation = variances * (self.RX**2).sum(axis=0) / self.sigma**2
        lost = (inflation > 1e5) & (self.beta**2 < 0.01 * variances)
        if not lost.any():
            return super().cautions()
        names = ", ".join(name for name, own in zip(self.design.names, lost, strict=True) if own)
        advice = (
            "The fit has not converged in them, since the criterion hardly changes as they move "
            "together. Use a curve with fewer parameters, or put the random effects on others."
        )
        return [(f"the data do not determine {names}", advice)]

    def devfun_size(self) -> int:
        """Theta, and then beta."""
        return len(self.whitened_theta) + len(self.beta)

    def devfun(self, parameters: Floats) -> float:
        """The Laplace approximation, whichever method made the fit."""
        theta, beta = np.split(parameters, [len(self.whitened_theta)])
        system = system_of(self.design, self.terms, self.criterion.system.memory)
        near, joint = point_at(system, self.terms, self.beta, self.effects), self.terms.structure
        criterion = NonlinearCriterion(joint, near, np.eye(len(beta)), 0.0)
        with one_blas_thread():
            return criterion.evaluate(
                joint.factor(self.terms.from_user(theta)), beta - self.beta
            ).value
