"""Likelihood profiles, and the intervals at which they cross a cut-off."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from mixedformula._machine import one_blas_thread
from mixedformula._types import Floats
from mixedformula.engine.accuracy import Discrepancy
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.generalized_estimates import GeneralizedEstimates
from mixedformula.inference.parameters import Parameter, parameters, values_of
from mixedformula.inference.surface import ProfilePoint, Surface

_BOUNDS = {
    "sd": (0.0, np.inf),
    "cor": (-1.0, 1.0),
    "sigma": (0.0, np.inf),
    "beta": (-np.inf, np.inf),
}
_MOST_STEPS = 100
# A profile that is still under the cut-off this many first steps away is taken to stay there.
_FAR = 1e5
# So is sigma's, at this share of its estimate.
_NO_SIGMA = 1e-4
# A step that fails is halved, until it is this share of a first step or has failed this often.
_SHORTEST, _MOST_FAILURES = 1 / 64, 25
# A change in deviance below this is none.
_FLAT = 1e-3


@dataclass
class LostProfile(Exception):
    """A profile cannot be followed beyond a `value`.

    `discrepancy` is that of the point that was rejected there, if a point was found at all.
    """

    value: float
    discrepancy: Discrepancy | None = None


class Profile:
    """One parameter's profile; `points` has every value at which it has been computed.

    Its zeta is the signed root of the excess deviance, which is linear in a Wald interval.
    For each side, -1 or 1, `lost` says where it could not be followed, and `at_limits` has the
    point at the last limit that was found.
    """

    def __init__(self, surface: Surface, own: Parameter, estimate: float) -> None:
        self.surface, self.own = surface, own
        self.estimate = 0.0 if np.isnan(estimate) else estimate
        self.points = {self.estimate: surface.best}
        self.lost: dict[int, LostProfile] = {}
        self.at_limits: dict[int, ProfilePoint] = {}
        estimates = surface.estimates
        self._bends = own.kind == "beta" and isinstance(estimates, GeneralizedEstimates)
        self.bounds, self.ceiling = _BOUNDS[own.kind], np.inf
        if own.kind == "cor":
            self.first, self.ceiling = 0.1, self._ceiling()
            structure = estimates.terms.structure.structures[own.position]
            self.bounds = structure.correlation_bounds(own.which)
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
        columns = surface.estimates.terms.structure.structures[own.position].sds_that_mask(
            own.which
        )
        sds = (replace(own, kind="sd", which=(column,)) for column in columns)
        points = (surface.held(sd, 0.0, surface.best) for sd in sds)
        return min((point.excess for point in points if point is not None), default=np.inf)

    def zeta(self, value: float) -> float:
        """At a value that has been computed."""
        excess = min(self.points[value].excess, self.ceiling)
        return float(np.sign(value - self.estimate) * np.sqrt(max(excess, 0.0)))

    def _height(self, value: float) -> float:
        """The size of zeta, computed from the nearest point further in."""
        if value not in self.points:
            inner = self._nearest_inside(value)
            point = self.surface.held(
                self.own, value, self.points[inner], self._guess(inner, value)
            )
            if point is None:
                raise LostProfile(inner)
            if self._leaves_the_branch(self.points[inner], point):
                raise LostProfile(inner, point.discrepancy)
            self.points[value] = point
        return abs(self.zeta(value))

    def _nearest_inside(self, value: float) -> float:
        """The computed value that is nearest to a value, on the estimate's side of it."""
        low, high = sorted((value, self.estimate))
        return min((x for x in self.points if low <= x <= high), key=lambda x: abs(x - value))

    def _guess(self, inner: float, value: float) -> Floats | None:
        """Extrapolate the other fixed effects, whose path bends far out under a nonlinear link."""
        if not (self._bends and abs(value - inner) > 2 * self.first and inner != self.estimate):
            return None
        earlier = self._nearest_inside(inner + (self.estimate - inner) / 4)
        change = self.points[inner].unbounded - self.points[earlier].unbounded
        return self.points[inner].unbounded + change * (value - inner) / (inner - earlier)

    def _leaves_the_branch(self, inner: ProfilePoint, outer: ProfilePoint) -> bool:
        """Whether a step has jumped, or is sliding, into a false valley of the approximation."""
        before, after = inner.discrepancy, outer.discrepancy
        if after.error == np.inf:
            return True
        if self.surface.best.discrepancy.severity > 1:  # the fit's own branch is such a valley
            return False
        jumped = after.severity > 1 and after.severity - before.severity > 0.25
        # The deviance falls on the way out, and by less than the approximation's error grows.
        slid = after.error > 0 and _FLAT < inner.excess - outer.excess < after.error - before.error
        return jumped or slid

    def _is_infinite(self, side: int) -> bool:
        """Whether the estimate itself really lies at infinity on one side."""
        estimates, own = self.surface.estimates, self.own
        if not isinstance(estimates, GeneralizedEstimates):
            return False
        if own.kind == "beta":
            return estimates.infinite_coefficients.get(own.position) == side
        term = estimates.design.terms[own.position]
        deciding = own.kind == "sd" and term.group.name == estimates.deciding_group()
        return deciding and side > 0 and len(term.columns) == 1

    def _is_far(self, value: float) -> bool:
        """Whether a value is as good as the parameter's bound."""
        if self.own.kind == "sigma":  # its likelihood always falls as it grows
            return value < _NO_SIGMA * self.estimate
        return abs(value - self.estimate) > _FAR * self.first + 10 * abs(self.estimate)

    def _has_levelled_off(self, value: float) -> bool:
        """Whether the profile has been flat for the last half of a long way toward its bound."""
        if self.own.kind == "sigma":
            far, halfway = value < self.estimate / 10, 2 * value
        else:
            far = abs(value - self.estimate) > 10 * self.first + 2 * abs(self.estimate)
            halfway = (value + self.estimate) / 2
        if not far or self.own.kind == "cor":
            return False
        before = self._nearest_inside(halfway)
        return abs(self.points[value].excess - self.points[before].excess) < _FLAT

    def _walk(self, side: int, cutoff: float, stride: float) -> tuple[float, float | None]:
        """Go outward by about `stride` in zeta: the last value under a cut-off, and the next.

        If there is no next, the first is the parameter's bound.
        """
        bound, inner, step = self.bounds[side > 0], self.estimate, self.first * stride
        if self._is_infinite(side):
            return bound, None
        failures, growth = 0, 3.0
        for _ in range(_MOST_STEPS):
            # A ridge of variances can be flat for long and then end; a mean at its limit cannot.
            settled = self._bends and self._has_levelled_off(inner)
            if inner == bound or settled or self._is_far(inner):
                return bound, None
            outer = float(np.clip(inner + side * step, *self.bounds))
            if self.own.kind == "sigma":  # zero is out of reach
                outer = max(outer, inner / 3)
            try:
                rise = self._height(outer) - self._height(inner)
            except LostProfile:
                if self._has_levelled_off(inner):
                    return bound, None
                step, failures, growth = abs(outer - inner) / 2, failures + 1, 1.0
                if step < _SHORTEST * self.first or failures > _MOST_FAILURES:
                    raise
                continue
            if self._height(outer) >= cutoff:
                return inner, outer
            inner, step = outer, abs(outer - inner) * stride / max(rise, stride / growth)
            growth = min(1.5 * growth, 3.0)
        raise LostProfile(inner)

    def trace(self, side: int, cutoff: float, stride: float) -> None:
        """Compute points about `stride` apart in zeta, up to a cut-off or as far as can be."""
        try:
            self._walk(side, cutoff, stride)
        except LostProfile as lost:
            self.lost[side] = lost

    def limit(self, side: int, level: float) -> float:
        """Where zeta crosses a level's cut-off: the bound if it never does, and NaN if unknown."""
        cutoff = float(ndtri((1 + level) / 2))
        self.lost.pop(side, None)
        self.at_limits.pop(side, None)
        # A long step can land on another branch, and then shorter ones are tried.
        for stride in (1.0, 0.25):
            try:
                inner, outer = self._walk(side, cutoff, stride)
            except LostProfile as lost:
                self.lost[side] = lost
                break
            try:
                limit = inner if outer is None else self._crossing(side, cutoff, inner, outer)
            except LostProfile as lost:
                self.lost[side] = lost
                self.points = {x: p for x, p in self.points.items() if side * (x - inner) <= 0}
            else:
                self.lost.pop(side, None)
                return limit
        return np.nan

    def _crossing(self, side: int, cutoff: float, inner: float, outer: float) -> float:
        """Where zeta equals the cut-off; a leap over it shows that a solve went wrong."""
        from scipy.optimize import brentq

        precision = 1e-6 * min(abs(outer - inner), 10 * self.first)
        value = brentq(lambda x: min(self._height(x), 1e3) - cutoff, inner, outer, xtol=precision)
        if abs(self._height(value) - cutoff) > 0.01:
            raise LostProfile(value)
        self.at_limits[side] = self.points[value]
        return value


def profiles(estimates: Estimates, chosen: list[int]) -> list[Profile]:
    """The profiles, not yet computed, of some of the parameters of a fit by maximum likelihood."""
    with one_blas_thread():
        surface, every, values = Surface(estimates), parameters(estimates), values_of(estimates)
        return [Profile(surface, every[k], float(values[k])) for k in chosen]
