"""Checking, drawing and exporting any kind of fit. The methods are thin, and delegate."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from mixedformula._arguments import flag, probability
from mixedformula.errors import MixedFormulaError
from mixedformula.inference.diagnostics import cooks_distances, studentized_residuals
from mixedformula.inference.uncertainty import leverages
from mixedformula.results.fit import Kind
from mixedformula.results.influence import Influence, influence
from mixedformula.results.predictive import Predictive
from mixedformula.results.tidy import glance, tidy


class Diagnostic(Predictive[Kind]):
    """A fit with its diagnostics, plots, tidy tables and file."""

    def hatvalues(self) -> pd.Series:
        """Return the derivative of each fitted value in its own response, given theta."""
        return self._estimates.design.pad(leverages(self._estimates))

    def cooks_distance(self) -> pd.Series:
        """Return each row's Cook's distance, from its leverage and residual, with no refits."""
        return self._estimates.design.pad(cooks_distances(self._estimates))

    def rstudent(self) -> pd.Series:
        """Return the studentized residuals, which allow for each row's leverage."""
        return self._estimates.design.pad(studentized_residuals(self._estimates))

    def check_overdispersion(self) -> Any:
        """Raise, since this is for binomial and count fits; the error says what applies."""
        raise MixedFormulaError(
            "This fit estimates its residual variance, so it cannot be overdispersed. "
            "See sigma(), and plot('scale-location')."
        )

    def influence(self, groups: str | Sequence[str] | None = None, *, n_jobs: int = 1) -> Influence:
        """Fit the model again without each group in turn.

        Parameters
        ----------
        groups : str or list of str, optional
            A grouping factor, or any columns of the data. By default, each row is deleted.
        n_jobs : int, default 1
            Processes, through joblib; -1 is all that there are.

        Returns
        -------
        Influence
            With ``dfbeta()``, ``dfbetas()``, ``cooks_distance()`` and ``plot()``.
        """
        return influence(self, groups, n_jobs)

    def plot(self, kind: str = "residuals", *, ax: Any = None, **options: Any) -> Any:
        """Draw the fit, with matplotlib. The figure is not shown.

        Parameters
        ----------
        kind : str, default "residuals"
            ``"residuals"``, ``"scale-location"``, ``"qq"``, ``"qq-ranef"``, ``"caterpillar"``,
            ``"forest"``, ``"panels"``, ``"deviance"`` or ``"sparsity"``. The results of
            `emmeans`, `profile` and `influence` have a ``plot`` of their own.
        ax : Axes or sequence of Axes, optional
            One for each panel; by default, a new figure's.
        **options
            For ``"qq-ranef"`` and ``"caterpillar"``, `group` and `term` choose the panels. For
            the latter and ``"forest"``, `level` is the coverage, and the forest also takes `ddf`
            and `intercept`. ``"panels"`` takes the column `x`, the `group` and its `levels`.
            ``"deviance"`` takes `theta`, the name of the element that moves.

        Returns
        -------
        Figure
        """
        from mixedformula.results.plotting import plot

        return plot(self, kind, ax, options)

    def tidy(
        self,
        effects: str | Sequence[str] = ("fixed", "ran_pars"),
        *,
        ddf: str | None = None,
        conf_int: bool = False,
        conf_level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the estimates as a long table, with broom.mixed's columns.

        Parameters
        ----------
        effects : str or list of str, default ("fixed", "ran_pars")
            The fixed effects; SDs and correlations; or ``"ran_vals"``, the conditional modes.
        ddf : {"Satterthwaite", "Kenward-Roger"}, optional
            Give a linear fit's fixed effects ``df`` and ``p.value``.
        conf_int : bool, default False
            Add Wald intervals, ``conf.low`` and ``conf.high``.
        conf_level : float, default 0.95
            Their coverage.

        Returns
        -------
        DataFrame
            ``effect group term estimate std.error statistic``, and those that were asked for.
        """
        level = probability("conf_level", conf_level)
        return tidy(self, effects, ddf, level if flag("conf_int", conf_int) else None)

    def glance(self) -> pd.DataFrame:
        """Return one row: ``nobs sigma logLik AIC BIC``, the criterion and ``df.residual``."""
        return glance(self)

    def save(self, path: str | os.PathLike[str], *, columns: str = "all") -> None:
        """Write the fit, with its data, to a file that `load` opens.

        A fit to a Dask frame is saved with its sums, and one row of the data for each level.

        Parameters
        ----------
        path : str or path
            A file that is there is replaced whole, or left as it was.
        columns : {"all", "used"}, default "all"
            ``"all"`` keeps every column, so that `update` can use any. ``"used"`` is for a file
            that you will share. It leaves out the columns that the model does not use, the
            data's index, the rows outside `subset`, and categories that no row has.

        Examples
        --------
        >>> import tempfile
        >>> import mixedformula as mf
        >>> fit = mf.lmer("yield ~ nitro + (1 | Block)", mf.datasets.load("Oats"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/oats.mf", columns="used")
        ...     mf.load(f"{folder}/oats.mf").nobs()
        72
        """
        from mixedformula.results.saving.writing import save

        save(self, path, columns)
