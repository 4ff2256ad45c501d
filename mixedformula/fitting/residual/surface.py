"""The deviance of a fit with a residual structure, as a function of all its parameters."""

from typing import TYPE_CHECKING

import numpy as np

from mixedformula._types import Floats
from mixedformula.engine.unprofiled import UnprofiledCorrelatedCriterion
from mixedformula.fitting.likelihood_surface import LinearSurface, SurfacePoint
from mixedformula.fitting.parameters import Parameter
from mixedformula.fitting.residual.working_scales import WorkingScale, working_scale

if TYPE_CHECKING:
    from mixedformula.fitting.residual.estimates import StructuredEstimates

# A parameter that has run off to a bound is brought back to this many large steps from 0.
_CLEAR_OF_BOUNDS = 2.0


class StructuredSurface(LinearSurface):
    """A linear model's surface, with the residual parameters between the fixed effects and phi.

    A variance function of the fitted values keeps those of the fit as its covariate.
    """

    def __init__(self, estimates: "StructuredEstimates") -> None:
        super().__init__(estimates)
        self._estimates, self._structure = estimates, estimates.residual.structure
        self._criterion = UnprofiledCorrelatedCriterion(
            self._criterion, estimates.whole_criterion()
        )
        p = len(estimates.beta)
        self._of_structure = slice(p, -1)
        unbounded = np.concatenate([np.zeros(p), estimates.residual.parameters, [0.0]])
        self.optimum = SurfacePoint(0.0, estimates.whitened_theta, unbounded)

    def working_scale(self, parameter: Parameter) -> WorkingScale | None:
        """Return the scale of sigma or a residual parameter, and None for any other."""
        return working_scale(self._estimates, parameter) if parameter.is_of_the_response else None

    def origins(self, near: SurfacePoint) -> list[Floats]:
        """Return a point's parameters and, if some are at a bound, a copy that is clear of it.

        The deviance is level near a bound, so a search that starts there could never leave.
        """
        structure = self._structure
        by_part = structure.split(near.unbounded[self._of_structure])
        for k in structure.estimated_parts:
            with np.errstate(all="ignore"):
                is_at_a_bound = structure.parts[k].boundaries(by_part[k])
            if is_at_a_bound:
                limits = _CLEAR_OF_BOUNDS * structure.parts[k].units()
                by_part[k] = by_part[k].clip(-limits, limits)
        clear = near.unbounded.copy()
        clear[self._of_structure] = structure.join(by_part)
        return [near.unbounded] if (clear == near.unbounded).all() else [near.unbounded, clear]

    def restart_advice(self, point: SurfacePoint, other_arguments: str) -> str:
        """Return the advice to start the residual structure, and any theta, at a point."""
        parameters = point.unbounded[self._of_structure]
        names = [parameter.name for parameter in self._estimates.response_parameters()[1:]]
        values = zip(names, self._structure.natural(parameters), strict=True)
        settings = [f"{name} = {value:.6g}" for name, value in values]
        if self._estimates.design.terms:
            with_sigma = point.unbounded.copy()
            with_sigma[-1] += 2 * self._structure.log_scaling(parameters)
            settings.append(f"start={self.start_text(SurfacePoint(0.0, point.theta, with_sigma))}")
        return (
            f"That point has {', '.join(settings)}{other_arguments}. Fit again from it, with "
            "value= in the residual structures of lmer() or gls()."
        )
