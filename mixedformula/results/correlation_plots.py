"""The numbers behind `plot("acf")` and `plot("variogram")`."""

from typing import TYPE_CHECKING, Any, get_args

import numpy as np
from scipy.special import ndtri

from mixedformula._arguments import count, option, positive, probability
from mixedformula._types import Floats
from mixedformula.covariance.residual import Residual
from mixedformula.fitting.estimates import Estimates
from mixedformula.fitting.residual.estimates import StructuredEstimates
from mixedformula.inference.correlograms import (
    autocorrelations,
    residual_places,
    semivariogram,
)
from mixedformula.report.plots import correlograms
from mixedformula.results.argument_types import CheckedResiduals
from mixedformula.results.fit_base import FitBase

if TYPE_CHECKING:
    from mixedformula.report.plots.canvas import Figure


class _Panels:
    """The kinds of residual that a plot has a panel for, with the fitted covariance `model`.

    By default a fit with a correlation has both kinds, unless the user gave a single Axes.
    """

    def __init__(self, estimates: Estimates, ax: Any, kind: str | None) -> None:
        self.is_correlated = estimates.residual_arrangement is not None
        if kind is not None:
            self.kinds = [option("resType", kind, get_args(CheckedResiduals))]
        elif not self.is_correlated:
            self.kinds = ["pearson"]
        elif ax is not None and np.size(ax) == 1:
            self.kinds = ["normalized"]
        else:
            self.kinds = ["pearson", "normalized"]
        residuals = [estimates.residuals(kind) for kind in self.kinds]
        self.residuals = np.array(residuals) / estimates.sigma_or_one
        self.model = Residual.of_weights(estimates.nobs, None)
        if isinstance(estimates, StructuredEstimates):
            self.model = estimates.residual

    def of(self, values: Floats, fitted: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        """Return each panel's values by its title, with the `fitted` ones where they apply."""
        return {
            f"{kind.capitalize()} residuals": (
                of_kind,
                fitted if self.is_correlated and kind == "pearson" else None,
            )
            for kind, of_kind in zip(self.kinds, values, strict=True)
        }


def acf_plot(
    fit: FitBase,
    ax: Any,
    form: str | None = None,
    resType: str | None = None,
    maxLag: int | None = None,
    level: float = 0.95,
) -> "Figure":
    """Draw the residuals' autocorrelations, with the fitted ones or the bounds for none."""
    z = ndtri((1 + probability("level", level)) / 2)
    max_lag = None if maxLag is None else count("maxLag", maxLag)
    panels = _Panels(fit._estimates, ax, resType)
    places, name = residual_places(fit._estimates, form)
    sample = autocorrelations(places, panels.residuals, panels.model, max_lag)
    bounds = f"{100 * level:g}% bounds if independent", z / np.sqrt(sample.counts)
    drawn = panels.of(sample.values, sample.correlations)
    return correlograms.autocorrelations(ax, sample.separations, drawn, bounds, f"Lag in {name}")


def variogram_plot(
    fit: FitBase,
    ax: Any,
    form: str | None = None,
    resType: str | None = None,
    maxDist: float | None = None,
) -> "Figure":
    """Draw the residuals' semivariogram, with the fitted one or that of independent residuals."""
    max_distance = np.inf if maxDist is None else positive("maxDist", maxDist)
    panels = _Panels(fit._estimates, ax, resType)
    places, name = residual_places(fit._estimates, form)
    sample = semivariogram(places, panels.residuals, panels.model, max_distance)
    label = f"Distance in {name}"
    if sample.neighbours is not None:
        label += f", to the {sample.neighbours} nearest rows"
    drawn = panels.of(sample.values, 1 - sample.correlations)
    return correlograms.semivariograms(ax, sample.separations, drawn, label)
