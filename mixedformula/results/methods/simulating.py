"""The methods that simulate new responses from a fit."""

from collections.abc import Callable
from typing import Any, Self

import pandas as pd

from mixedformula._arguments import count
from mixedformula.formula import select_terms
from mixedformula.results.argument_types import BootstrapType, Seed
from mixedformula.results.bootstrap import Bootstrap, bootstrap
from mixedformula.results.fit_base import FitBase


class SimulatingMethods(FitBase):
    """A fit's simulated responses, and its bootstrap."""

    def simulate(
        self, nsim: int = 1, seed: Seed = None, *, re_form: str | None = "~0"
    ) -> pd.DataFrame:
        """Simulate responses from the fit, in the form that `refit` takes.

        Parameters
        ----------
        nsim : int, default 1
            The number of responses.
        seed : int or Generator, optional
            For a result that can be repeated.
        re_form : str or None, default "~0"
            The terms that keep their conditional modes, as in `predict`; others are drawn anew.

        Returns
        -------
        DataFrame
            The columns ``sim_1``, ``sim_2`` and so on; for a ``cbind`` response, two under each.
        """
        kept = select_terms(self._estimates.design, re_form)
        return self._estimates.simulator(kept).frame(count("nsim", nsim), seed)

    def bootMer(
        self,
        FUN: Callable[[Self], Any],
        nsim: int = 1,
        seed: Seed = None,
        *,
        n_jobs: int = 1,
        type: BootstrapType = "parametric",
        use_u: bool = False,
    ) -> Bootstrap:
        """Bootstrap a statistic, by fitting the model to simulated responses.

        Parameters
        ----------
        FUN : callable
            The statistic: a function from a fit to a number, an array, a Series or a dict of
            numbers.
        nsim : int, default 1
            The number of replicates.
        seed : int or Generator, optional
            It gives the same result for any `n_jobs`.
        n_jobs : int, default 1
            The number of processes, through joblib; -1 is all that there are.
        type : {"parametric", "semiparametric"}, default "parametric"
            ``"semiparametric"`` resamples the residuals and random effects of a linear or
            nonlinear fit.
        use_u : bool, default False
            Whether the random effects stay at their conditional modes.

        Returns
        -------
        Bootstrap
            With ``t0``, ``t``, ``n_failed`` and ``confint()``.
        """
        return bootstrap(self, FUN, nsim, seed, n_jobs, type, use_u)
