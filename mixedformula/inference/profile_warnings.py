"""Warnings about profiles that could not be followed, or that cannot be taken at face value."""

import numpy as np

from mixedformula._types import Floats
from mixedformula.errors import ConvergenceWarning, warn
from mixedformula.fitting.approximation import approximation_remedy
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.generalized_estimates import GeneralizedEstimates
from mixedformula.inference.profiles import LostProfile, Profile
from mixedformula.inference.surface import ProfilePoint, Surface

_SIDES = {-1: "lower", 1: "upper"}


def warn_of_doubts(profiles: list[Profile], limits: bool) -> None:
    """Warn of all that computed profiles have to tell; `limits` says that intervals were asked."""
    for profile in profiles:
        for side, lost in profile.lost.items():
            cause, remedy = _why_lost(profile.surface.estimates, lost)
            unknown = f", so its {_SIDES[side]} limit is unknown and given as NaN" if limits else ""
            warn(
                f"The profile of {profile.own.name} cannot be followed "
                f"{'above' if side > 0 else 'below'} {lost.value:.4g}{unknown}: {cause}. {remedy}",
                ConvergenceWarning,
            )
    if limits:
        _warn_if_inexact(profiles)
    _warn_if_lower(profiles)


def _why_lost(estimates: Estimates, lost: LostProfile) -> tuple[str, str]:
    if isinstance(estimates, GeneralizedEstimates):
        family = estimates.state.family
        if lost.discrepancy:
            curvature = lost.discrepancy.error == np.inf
            remedy = approximation_remedy(estimates.design, curvature, lost.discrepancy.group)
            return "beyond that the Laplace approximation breaks down", remedy
        if family._has_edge:
            return f"a fitted mean reaches the edge of the {family.link} link", family._edge_remedy
    cautions = estimates.cautions()
    remedy = cautions[0].advice if cautions else "Use confint(method='boot') for this parameter."
    return "beyond that the other parameters' optimum was not found", remedy


def _warn_if_inexact(profiles: list[Profile]) -> None:
    inexact = {
        profile.own.name: point.discrepancy.group
        for profile in profiles
        for point in profile.at_limits.values()
        if point.discrepancy.severity > 1
    }
    if inexact:
        names, groups = list(inexact), list(inexact.values())
        remedy = approximation_remedy(profiles[0].surface.estimates.design, False, groups[0])
        warn(
            f"The Laplace approximation breaks down at a limit of {', '.join(names)}, which can "
            f"therefore be far off. {remedy}",
            ConvergenceWarning,
        )


def _warn_if_lower(profiles: list[Profile]) -> None:
    """A profile below zero shows that the fit was not at its maximum."""
    # A profile that slid into a false valley has had its warning.
    sound = [p for p in profiles if not any(lost.discrepancy for lost in p.lost.values())]
    points = [(profile, point) for profile in sound for point in profile.points.values()]
    if not points:
        return
    profile, lowest = min(points, key=lambda pair: pair[1].excess)
    if lowest.excess < -1e-3:
        cautions = profile.surface.estimates.cautions()
        remedy = cautions[0].advice if cautions else _restart_advice(profile.surface, lowest)
        warn(
            f"Profiling {profile.own.name} found a deviance {-lowest.excess:.3g} below the fit's, "
            f"so the profiles are off. {remedy}",
            ConvergenceWarning,
        )


def _restart_advice(surface: Surface, point: ProfilePoint) -> str:
    """A search that starts below the fit must end below it, which no other start promises."""
    estimates = surface.estimates
    theta = estimates.terms.to_user(point.theta)
    if isinstance(estimates, GeneralizedEstimates):
        beta = surface.to_beta @ point.unbounded[: len(estimates.beta)]
        start = f"{{'theta': {_listed(theta)}, 'fixef': {_listed(beta)}}}"
    else:
        # A linear fit's theta is relative to sigma, which has moved too.
        joint = estimates.terms.structure
        root = joint.factor(point.theta) * np.exp(-point.unbounded[-1] / 2)
        start = _listed(estimates.terms.to_user(joint.nearest(root @ root.T)))
    control = "" if estimates.search.converged else ", control=None"
    return f"Fit again from that point, with update(start={start}{control})."


def _listed(values: Floats) -> str:
    return f"[{', '.join(f'{value:.6g}' for value in values)}]"
