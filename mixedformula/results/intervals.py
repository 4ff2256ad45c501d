"""Confidence intervals for a fit's parameters, and the table of their profiles."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mixedformula._arguments import choice, probability
from mixedformula._machine import one_blas_thread
from mixedformula.errors import MixedFormulaError
from mixedformula.fitting.options import GeneralizedOptions
from mixedformula.inference.parameters import parameters, values_of
from mixedformula.inference.profile_warnings import warn_of_doubts
from mixedformula.inference.profiles import Profile, profiles
from mixedformula.report import Table
from mixedformula.results.bootstrap import bootstrap, interval_table
from mixedformula.results.fit import MerMod

# A table of profiles goes this far, in steps of about this size.
_REACH, _STRIDE = 3.5, 0.4


def chosen_parameters(fit: MerMod[Any], parm: Any) -> list[int]:
    """The positions of the parameters that `parm` names."""
    every = parameters(fit._estimates)
    groups = {own.name: [k] for k, own in enumerate(every)}
    groups["beta_"] = [k for k, own in enumerate(every) if own.kind == "beta"]
    groups["theta_"] = [k for k, own in enumerate(every) if own.kind != "beta"]
    if parm is None:
        return list(range(len(every)))
    names = parm if isinstance(parm, list | tuple | pd.Index) else [parm]
    return [k for name in names for k in groups[choice("parm", name, groups)]]


class Profiles(Table):
    """Likelihood profiles; ``.to_frame()`` has the points ``.par .focal .zeta``."""

    def __init__(self, fit: MerMod[Any], positions: list[int]) -> None:
        options = fit._call.options
        if isinstance(options, GeneralizedOptions) and options.nAGQ == 0:
            raise MixedFormulaError(
                "A fit with nAGQ=0 is not at the likelihood's maximum, so it has no profile. "
                "Use update(nAGQ=1), or method='Wald' or 'boot'."
            )
        self._profiles: list[Profile] = profiles(fit._by_ml()._estimates, positions)
        self._frame: pd.DataFrame | None = None

    def confint(self, level: float = 0.95) -> Table:
        """Return the interval within which each profile stays under a level's cut-off.

        Parameters
        ----------
        level : float, default 0.95
            The coverage.

        Returns
        -------
        Table
            A limit is the parameter's bound if the profile never reaches the cut-off. It is NaN,
            with a warning, if the profile cannot be followed that far.
        """
        level = probability("level", level)
        with one_blas_thread():
            ends = [[own.limit(side, level) for side in (-1, 1)] for own in self._profiles]
        warn_of_doubts(self._profiles, limits=True)
        return interval_table(ends, [own.own.name for own in self._profiles], level)

    def to_frame(self) -> pd.DataFrame:
        """Return each parameter's name, its values, and the signed root of the excess deviance."""
        if self._frame is None:
            rows = []
            with one_blas_thread():
                for own in self._profiles:
                    for side in (-1, 1):
                        own.trace(side, _REACH, _STRIDE)
                    rows += [(own.own.name, x, own.zeta(x)) for x in sorted(own.points)]
            warn_of_doubts(self._profiles, limits=False)
            self._frame = pd.DataFrame(rows, columns=[".par", ".focal", ".zeta"])
        return self._frame.copy()

    def plot(self, ax: Any = None) -> Any:
        """Draw zeta against each parameter; a straight line means that Wald's interval is good.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each parameter; by default, a new figure's.

        Returns
        -------
        Figure
            Dotted lines mark the ends of 95% intervals.
        """
        from mixedformula.report.plots.criterion import curves

        lines = []
        for name, own in self.to_frame().groupby(".par", sort=False):
            x, zeta = own[".focal"].to_numpy(), own[".zeta"].to_numpy()
            lines.append((name, "\u03b6", x, zeta, x[np.abs(zeta).argmin()]))
        return curves(ax, lines, ndtri([0.025, 0.5, 0.975]))


def _values(positions: list[int], fit: MerMod[Any]) -> pd.Series:
    names = [own.name for own in parameters(fit._estimates)]
    return pd.Series(values_of(fit._estimates), index=names).iloc[positions]


def intervals(
    fit: MerMod[Any], parm: Any, level: float, method: str, boot: dict[str, Any]
) -> Table:
    """The work of `confint`; `boot` has the options that were given for the bootstrap."""
    positions, level = chosen_parameters(fit, parm), probability("level", level)
    if choice("method", method, ("profile", "Wald", "boot")) == "boot":
        options = {"nsim": 500, "seed": None, "n_jobs": 1, "boot_type": "perc"} | boot
        kind = choice("boot_type", options.pop("boot_type"), ("perc", "basic", "norm"))
        found = bootstrap(
            fit, partial(_values, positions), **options, kind="parametric", use_u=False
        )
        return found.confint(level, kind)
    for name in boot:
        raise MixedFormulaError(f"{name}= applies to method='boot' alone.")
    if method == "profile":
        return Profiles(fit, positions).confint(level)
    values = _values(positions, fit)
    errors = np.sqrt(np.diagonal(fit.vcov()))
    errors = np.append(np.full(len(parameters(fit._estimates)) - len(errors), np.nan), errors)[
        positions
    ]
    half = ndtri((1 + level) / 2) * errors
    return interval_table(np.column_stack([values - half, values + half]), values.index, level)
