"""The table of standardized differences among marginal means."""

from dataclasses import replace

import numpy as np

from mixedformula._types import Floats
from mixedformula.inference.emmeans.contrast_plan import ContrastPlan
from mixedformula.inference.emmeans.effect_sizes import Standardizer
from mixedformula.results.linear_functions import LinearFunctionTable


class EffectSizes(LinearFunctionTable):
    """Contrasts of means in units of a standard deviation, with their intervals.

    If `is_explained`, a note says which standard deviation that is, and with how many df.
    """

    def __init__(
        self,
        means: LinearFunctionTable,
        plan: ContrastPlan,
        standardizer: Standardizer,
        is_explained: bool,
    ) -> None:
        cautions = [*means._settings.cautions, *plan.cautions()]
        if is_explained:
            precision = "taken as known"
            if np.isfinite(standardizer.df):
                precision = f"with {standardizer.df:.1f} df"
            cautions.append(
                f"NOTE: sigma is {standardizer.description}, {precision}. See sigma= and edf=."
            )
        settings = replace(
            means._settings, scale=None, back_transformed=False, cautions=tuple(cautions)
        )
        contrasts = means._functions.combined(plan.labels(" - "), plan.weights)
        super().__init__(contrasts, settings, "effect.size", "none", with_tests=False)
        self._standardizer = standardizer
        self._df_of_means = np.where(plan.weights != 0, means._linear_estimates()[2], np.nan)

    def _linear_estimates(self) -> tuple[Floats, Floats, Floats]:
        """Return the effect sizes, their standard errors by the delta method, and their df.

        The estimate of sigma is independent of the means, with variance sigma^2 / (2 df). As in
        emmeans, an effect size has the fewest df of the means in it.
        """
        differences, errors, df_of_contrasts = super()._linear_estimates()
        sigma, sigma_df = self._standardizer.sigma, self._standardizer.df
        sizes = differences / sigma
        fewest = np.fmin.reduce(self._df_of_means, axis=1)
        # A difference can be estimable where its means are not.
        df = np.where(np.isnan(fewest) | np.isnan(sizes), df_of_contrasts, fewest)
        return sizes, np.sqrt((errors / sigma) ** 2 + sizes**2 / (2 * sigma_df)), df

    def _method_notes(self) -> list[str]:
        """Return the lines that give sigma, and say where the degrees of freedom come from."""
        method = self._settings.method
        notes = [f"sigma used for effect sizes: {self._standardizer.sigma:.4g}"]
        if method.approximates_df:
            notes.append(
                f"Degrees-of-freedom method: inherited from {method.name.lower()} when re-gridding"
            )
        return notes
