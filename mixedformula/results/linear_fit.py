"""A fitted linear mixed model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixedformula._arguments import choice, flag, option, probability, spelled
from mixedformula._parallel import attempt
from mixedformula._types import Floats
from mixedformula.batch.solver import Batch, can_batch
from mixedformula.errors import MixedFormulaError
from mixedformula.fitting.call import Call
from mixedformula.fitting.linear import estimate_linear, shared_with
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.fitting.options import LinearOptions
from mixedformula.formula import Design
from mixedformula.formula.data import is_dask
from mixedformula.inference.robust import ClusterRobust
from mixedformula.inference.test_statistics import t_tests
from mixedformula.inference.wald import Asymptotic, KenwardRoger, Satterthwaite, WaldMethod
from mixedformula.report import FitDescription, Table
from mixedformula.results.deletions import Step, drop_random, eliminate
from mixedformula.results.describe import description
from mixedformula.results.inferential import Inferential

_METHODS: dict[str, Callable[[LinearEstimates], WaldMethod]] = {
    "Satterthwaite": Satterthwaite,
    "Kenward-Roger": KenwardRoger,
}


class LmerMod(Inferential[LinearEstimates]):
    """A fitted linear mixed model; `lmer` returns it."""

    _kind = "lmer"
    _estimate = staticmethod(estimate_linear)
    _options_type = LinearOptions
    _call: Call[LinearOptions]

    @classmethod
    def _fit(cls, call: Call, design: Design | None = None, like: Any = None) -> Any:
        if is_dask(call.data):
            from mixedformula.results.fit_without_rows import LmerModWithoutRows

            return LmerModWithoutRows._fit(call)
        return super()._fit(call, design, like)

    def _batch(self) -> Batch | None:
        call, estimates = self._for_replicates()._call, self._estimates
        if not can_batch(call, estimates.criterion.system):
            return None
        return Batch(call, estimates.design, *shared_with(estimates))

    def _batch_size(self) -> int:
        return min(batch.size, 100) if (batch := self._batch()) else 1

    def _replicates(self, responses: list[Any]) -> Iterator[Any]:
        if (batch := self._batch()) is None or any(isinstance(y, Exception) for y in responses):
            return super()._replicates(responses)
        with np.errstate(all="ignore"):
            solved = batch.solve(np.array(responses))
        return (
            attempt(self._replicate, y, solved.saved_optimum(k, batch.system))
            for k, y in enumerate(responses)
        )

    def _description(self) -> FitDescription:
        title = f"Linear mixed model fit by {'REML' if self.isREML() else 'maximum likelihood '}"
        return description(self._call, self._estimates, title, "lmerMod", None)

    def _method(self, ddf: str | None) -> WaldMethod:
        name = "Satterthwaite" if ddf is None else option("ddf", ddf, _METHODS)
        if name == "Kenward-Roger" and not self.isREML():
            raise MixedFormulaError(
                "Kenward-Roger's method needs a REML fit with fixed effects. "
                "Use ddf='Satterthwaite', or update(REML=True)."
            )
        known = vars(self).setdefault("_methods", {})
        if name not in known:
            known[name] = _METHODS[name](self._estimates)
        return known[name]

    def _summary_parts(
        self, ddf: str | None, vcov: str | None
    ) -> tuple[FitDescription, pd.DataFrame, Floats]:
        described, estimates = self._description(), self._estimates
        every = np.eye(len(estimates.beta))
        if ddf is None and vcov is None:
            plain = t_tests(Asymptotic(estimates.beta, estimates.vcov), every)
            return (
                described,
                plain.iloc[:, :3].rename(columns={"z value": "t value"}),
                estimates.vcov,
            )
        if vcov is None:
            method, matrix = self._method(ddf), estimates.vcov  # as lmerTest, not adjusted
            title = f"{described.title}. t-tests use {method.name}'s method"
        else:
            option("vcov", vcov, ("CR2",))
            if spelled(ddf, _METHODS) not in (None, "Satterthwaite"):
                raise MixedFormulaError(
                    "vcov='CR2' has Satterthwaite df of its own. Leave ddf out."
                )
            method = ClusterRobust(estimates)
            matrix = method.vcov
            title = f"{described.title}. t-tests use CR2 errors and their df"
        return (
            replace(described, title=title, kind="lmerModLmerTest"),
            t_tests(method, every),
            matrix,
        )

    def ranova(self) -> Table:
        """Test each random term, or each slope in one, by the likelihood ratio."""
        return drop_random(self)

    def step(
        self,
        ddf: str | None = None,
        *,
        alpha_random: float = 0.1,
        alpha_fixed: float = 0.05,
        keep: Sequence[str] = (),
    ) -> Step:
        """Eliminate random terms by `ranova`, and then fixed ones by F tests, one at a time.

        Parameters
        ----------
        ddf : {"Satterthwaite", "Kenward-Roger"}, optional
            For the F tests.
        alpha_random, alpha_fixed : float, default 0.1 and 0.05
            A term with a larger p-value goes. The last random term always stays.
        keep : list of str, optional
            Fixed terms that stay in any case.

        Returns
        -------
        Step
            The two tables, and the ``model`` that was found.
        """
        labels = self._estimates.design.recipe.fixed.terms.labels
        kept = [
            choice("keep", name, labels) for name in ([keep] if isinstance(keep, str) else keep)
        ]
        alphas = probability("alpha_random", alpha_random), probability("alpha_fixed", alpha_fixed)
        return eliminate(self, self._method(ddf).name, *alphas, kept)

    def deviance(self, REML: bool | None = None) -> float:
        """Return -2 times the log-likelihood.

        Parameters
        ----------
        REML : bool, optional
            The restricted or the full likelihood, at this fit's covariance parameters.
            By default, the one that was maximized.
        """
        return self._estimates.value_by(self.isREML() if REML is None else flag("REML", REML))

    def REMLcrit(self) -> float:
        """Return the REML criterion at this fit's covariance parameters."""
        return self._estimates.value_by(True)

    def residuals(self, type: str = "response", scaled: bool = False) -> pd.Series:
        """Return the residuals, with the data's index.

        Parameters
        ----------
        type : {"response", "pearson", "deviance", "working"}, default "response"
            Pearson and deviance residuals are multiplied by the root of the weights.
        scaled : bool, default False
            Whether to divide by sigma.
        """
        return self._residuals(type, scaled)
