"""The methods with which a user fits a model again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, Unpack

from mixedformula.fitting.call import Call
from mixedformula.fitting.control import Optimizer
from mixedformula.fitting.new_response import new_response
from mixedformula.results.allfit import AllFit, fit_with_each_optimizer
from mixedformula.results.argument_types import Changes
from mixedformula.results.fit_base import FitBase


class UpdatingMethods(FitBase):
    """New fits with another formula, other options, another response or other optimizers."""

    def update(self, formula: str | None = None, **changes: Unpack[Changes]) -> Self:
        """Fit the model again, with changes.

        Parameters
        ----------
        formula : str, optional
            A dot stands for the old side, as in ``". ~ . + x - (1 | g)"``. It can use any column
            of the data. A new formula discards an old `start`.
        **changes
            Any argument of the fitting function, `data` among them.

        Returns
        -------
        fit
            A new fit. Without the last random term it is that of `lm` or `glm`, and such a fit
            with a random term added is that of `lmer` or `glmer`.
        """
        fit = self._fit_updated(self._call.changed(self._estimates.design, formula, dict(changes)))
        if changes.get("REML") and not fit._estimates.reml:
            fit._estimates.require_random_terms("REML=True")
        return fit

    def _fit_updated(self, call: Call[Any]) -> Any:
        """Return the fit of a changed call, for whose data a subclass may choose another class."""
        return self._class_for(call)._fit(call)

    def refit(self, newresp: Any = None) -> Self:
        """Fit the same design to another response.

        Parameters
        ----------
        newresp : array or Series, optional
            A value for each row of the fit, or for each row of its data, on the scale of the
            formula's left side. By default, the same response.

        Returns
        -------
        fit
            A new fit.
        """
        call, design = self._call, self._estimates.design
        if newresp is not None:
            design = replace(design, y=new_response(design, newresp), response_levels=None)
            call = replace(call, response=(design.rows, design.y))
        return self._fit(call, design, self._estimates)

    def refitML(self) -> Self:
        """Return the fit of the same model by maximum likelihood, which may be this one."""
        if not self._estimates.reml:
            return self
        call = self._call.with_options(REML=False)
        return self._fit(call, self._estimates.design, self._estimates)

    def allFit(self, optimizers: Sequence[Optimizer] | None = None) -> AllFit[Self]:
        """Fit the model with several optimizers, and compare them.

        Parameters
        ----------
        optimizers : list of str, optional
            By default, all that are installed.

        Returns
        -------
        AllFit
            A table with a row for each optimizer; ``[name]`` is that optimizer's fit.
        """
        return fit_with_each_optimizer(self, optimizers)
