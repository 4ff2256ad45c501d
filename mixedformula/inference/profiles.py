"""Likelihood profiles, and the intervals at which they cross a cut-off."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from mixedformula._machine import blas_threads
from mixedformula.errors import ConvergenceWarning, warn
from mixedformula.inference.parameters import Parameter, parameters, values_of
from mixedformula.inference.record import Estimates
from mixedformula.inference.surface import Point, Surface

_BOUNDS = {
    "sd": (0.0, np.inf),
    "cor": (-1.0, 1.0),
    "sigma": (0.0, np.inf),
    "beta": (-np.inf, np.inf),
}
_MOST_STEPS = 40
# A profile that is still under the cut-off this many first steps away is taken to stay there.
_FAR = 1e5


class Profile:
    """One parameter's profile; `points` has every value at which it has been computed.

    Its zeta is the signed root of the excess deviance, which is linear in a Wald interval.
    """

    def __init__(self, surface: Surface, own: Parameter, estimate: float) -> None:
        self.surface, self.own = surface, own
        self.estimate = 0.0 if np.isnan(estimate) else estimate
        self.points = {self.estimate: surface.best}
        estimates = surface.estimates
        self.bounds, self.ceiling = _BOUNDS[own.kind], np.inf
        if own.kind == "cor":
            self.first, self.ceiling = 0.1, self._ceiling()
            self.bounds = (
                (float(estimates.terms.structure.structures[own.position].lower[-1]), 1.0)
                if not own.which
                else self.bounds
            )
        elif own.kind == "sd":
            k = own.position
            resolution = (
                np.linalg.norm(estimates.terms.whitenings[k][own.which[0]]) * estimates.unit
            )
            resolution *= estimates.terms.structure.resolutions[k]
            self.first = np.hypot(estimate, resolution) / np.sqrt(
                4 * estimates.terms.block_of[k].levels
            )
        elif own.kind == "sigma":
            self.first = estimate / np.sqrt(4 * estimates.nobs)
        else:
            self.first = float(np.linalg.norm(surface.to_beta[own.position])) * surface.beta_unit

    def _ceiling(self) -> float:
        """With an SD at zero, every correlation fits alike: the profile cannot rise above that."""
        surface, own = self.surface, self.own
        theta = surface.estimates.terms.structure.split(surface.best.theta)[own.position][1]
        columns = own.which or ((0,) if len(theta) == 2 else (0, 1) if len(theta) == 3 else ())
        sds = (replace(own, kind="sd", which=(column,)) for column in columns)
        points = (surface.held(surface.criterion(), sd, 0.0, surface.best) for sd in sds)
        return min((point.excess for point in points if point is not None), default=np.inf)

    def zeta(self, value: float) -> float:
        """At a value that has been computed."""
        excess = min(self.points[value].excess, self.ceiling)
        return float(np.sign(value - self.estimate) * np.sqrt(max(excess, 0.0)))

    def _height(self, value: float) -> float:
        """The size of zeta, computed from the nearest point further in; infinite out of range."""
        if value not in self.points:
            low, high = sorted((value, self.estimate))
            inner = min((x for x in self.points if low <= x <= high), key=lambda x: abs(x - value))
            found = self.surface.held(self.surface.criterion(), self.own, value, self.points[inner])
            self.points[value] = found or Point(
                np.inf, self.points[inner].theta, self.points[inner].free
            )
        return abs(self.zeta(value))

    def walk(self, side: int, cutoff: float, stride: float) -> tuple[float, float | None]:
        """Go outward by about `stride` in zeta: the last value under a cut-off, and the next."""
        bound, inner, step = self.bounds[side > 0], self.estimate, self.first * stride
        for _ in range(_MOST_STEPS):
            if inner == bound or abs(inner - self.estimate) > _FAR * self.first:
                break
            outer = float(np.clip(inner + side * step, *self.bounds))
            if self.own.kind == "sigma":  # zero is out of reach
                outer = max(outer, inner / 3)
            rise = self._height(outer) - self._height(inner)
            if self._height(outer) >= cutoff:
                return inner, outer
            inner, step = outer, abs(outer - inner) * stride / max(rise, stride / 3)
        return bound, None

    def limit(self, side: int, level: float) -> float:
        """Where zeta crosses a level's cut-off, or the parameter's bound if it never does."""
        from scipy.optimize import brentq

        cutoff = float(ndtri((1 + level) / 2))
        inner, outer = self.walk(side, cutoff, 1.0)
        if outer is None:
            return inner
        return brentq(
            lambda x: min(self._height(x), 1e3) - cutoff,
            inner,
            outer,
            xtol=1e-6 * abs(outer - inner),
        )


def profiles(estimates: Estimates, chosen: list[int]) -> list[Profile]:
    """The profiles, not yet computed, of some of the parameters of a fit by maximum likelihood."""
    with blas_threads():
        surface, every, values = Surface(estimates), parameters(estimates), values_of(estimates)
        return [Profile(surface, every[k], float(values[k])) for k in chosen]


def warn_if_lower(found: list[Profile]) -> None:
    """A profile below zero shows that the fit was not at its maximum."""
    for profile in found:
        if (gain := -min(point.excess for point in profile.points.values())) > 1e-3:
            return warn(
                f"Profiling {profile.own.name} found a deviance {gain:.3g} below the fit's, so the "
                "profiles are off. Fit again with a larger n_starts in the control.",
                ConvergenceWarning,
            )
