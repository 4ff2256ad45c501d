"""One design's optima for many responses, where its structure lets them be found together."""

from dataclasses import dataclass

import numpy as np

from mixedformula._types import Bools, Floats
from mixedformula.batch.batch_criterion import MOST_DENSE, BatchCriterion
from mixedformula.batch.batch_search import Ends, minimize_many
from mixedformula.batch.charts import Charts
from mixedformula.engine.conditioning import qr_triangle, triangular_inverse
from mixedformula.engine.effects import RandomMatrix
from mixedformula.engine.pls import RandomSystem, evaluation_flops
from mixedformula.engine.start import MomentStart
from mixedformula.fitting.call import Call
from mixedformula.fitting.control import search_settings
from mixedformula.fitting.linear import is_restricted
from mixedformula.fitting.optimum import SavedOptimum
from mixedformula.fitting.options import LinearOptions
from mixedformula.formula import Design

_MOST_COLUMNS = 6
# Numbers in a batch's largest array: enough to hide the interpreter, and few enough for the cache.
_CELLS = 200_000


def can_batch(call: Call[LinearOptions], system: RandomSystem) -> bool:
    """Whether the terms are unstructured or diagonal, few or small, and the search the default."""
    control, terms = call.options.control, system.terms
    default = control.optimizer == "newton" and not control.maxfun and call.options.start is None
    plain = all(own.is_sign_free for own in terms.structure.structures) and not terms.collinear
    small = terms.structure.size <= _MOST_COLUMNS and (
        len(terms.blocks) == 1 or terms.size <= MOST_DENSE
    )
    return default and plain and small and not call.options.verbose


@dataclass(frozen=True)
class Solved:
    """Some responses' optima. Those that are not `usable` need a fit of their own.

    A response is X @ coefficients, plus `scale` times a residual with the condensed sums `Zty`.
    """

    ends: Ends
    usable: Bools
    coefficients: Floats
    scale: Floats
    Zty: Floats

    def known(self, row: int, system: RandomSystem) -> SavedOptimum | None:
        """One optimum, for a fit to take."""
        if not self.usable[row]:
            return None
        return SavedOptimum(
            system.terms.to_user(self.ends.charts.theta(row)), self.ends.record(row)
        )


class Batch:
    """What the responses of one design share; `size` of them make a good batch."""

    def __init__(
        self, call: Call[LinearOptions], design: Design, system: RandomSystem, effects: RandomMatrix
    ) -> None:
        self.design, self.system, self.effects = design, system, effects
        self.settings = search_settings(call.options.control)
        self.weights = np.ones(design.nobs) if design.weights is None else design.weights
        self.upper = qr_triangle([design.X], design.weights)
        self.basis = design.X @ triangular_inverse(self.upper)
        ZtX = effects.transpose @ (self.basis * self.weights[:, None])
        reml = is_restricted(call, design)
        self.criterion = BatchCriterion(system.terms, system.gram, ZtX, design.nobs, reml)
        self.start = MomentStart(system.gram, system.terms.blocks, design.nobs)
        self.size = int(np.clip(_CELLS // max(self.criterion.cells, design.nobs // 10), 1, 1000))

    def solve(self, responses: Floats) -> Solved:
        """For finite (R, n) responses."""
        design, joint = self.design, self.system.terms.structure
        left = responses - (0.0 if design.offset is None else design.offset)
        total, coefficients = (
            np.sqrt(left**2 @ self.weights),
            np.zeros((len(left), len(self.upper))),
        )
        for _ in range(2):  # the second time removes the first's rounding error
            coefficients += (part := (left * self.weights) @ self.basis)
            left = left - part @ self.basis.T
        scale = np.sqrt(left**2 @ self.weights)
        usable = (scale > 1e-10 * total) & (scale < 1e150)
        left = np.where(
            usable[:, None], left * self.weights / np.where(usable, scale, 1)[:, None], 0
        )
        Zty = (self.effects.transpose @ left.T).T
        starts = Charts.around(joint, self.start.many(Zty))
        flops = evaluation_flops(self.system, len(self.upper) + 1)
        sums = self.criterion.condensed(Zty)
        ends = minimize_many(self.criterion, Zty, sums, starts, self.settings, flops)
        # Where the effects dwarf the residual, a fit of its own takes more care over rounding.
        usable &= np.isfinite(ends.value) & (ends.charts.spreads < 300 * starts.resolutions).all(
            axis=1
        )
        return Solved(ends, usable, coefficients @ triangular_inverse(self.upper).T, scale, sums)
