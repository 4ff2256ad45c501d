"""Predictions of a nonlinear model; their errors are those of its linearization at each row."""

from dataclasses import replace

import numpy as np

from mixedformula._types import Floats
from mixedformula.formula import NewDesign
from mixedformula.formula.evaluate import Evaluator
from mixedformula.formula.nonlinear import mean_on
from mixedformula.inference.nonlinear import NonlinearEstimates
from mixedformula.inference.prediction import Prediction


class NonlinearPrediction(Prediction):
    """The mean of some rows, with the terms that `re_form` keeps."""

    estimates: NonlinearEstimates

    def _link(self) -> Floats:
        design, rows = self.estimates.design, self.rows
        mean, missing = design.mean, rows.missing
        if self.table is None:
            rows = replace(
                rows,
                X=design.plain[0],
                values=self._named([design.plain[1][k] for k in self.chosen]),
            )
        else:
            formula, recipe = design.formula, design.recipe
            evaluator = Evaluator(self.table, formula.source, recipe.functions, recipe.state)
            values = {text: evaluator.variable(node) for text, node in formula.covariates.items()}
            mean = mean_on(formula, values, recipe.functions)
            missing = np.any([missing, *(value.missing for value in values.values())], axis=0)
        random = {
            k: (own, np.pad(self.estimates.effects[k], ((0, 1), (0, 0)))[codes])
            for k, own, codes in zip(self.chosen, rows.values, rows.codes, strict=True)
        }
        found, self.slopes, _ = mean(self.estimates.parameters_with(rows.X, random), 1)
        X, scaled = rows.X * self.slopes[design.owners[0]].T, self._scaled(self.chosen, rows.values)
        self.rows = NewDesign(X, None, scaled, rows.codes, missing, rows.index)
        return np.where(missing, np.nan, found)

    def _scaled(self, terms: list[int], values: list[Floats]) -> list[Floats]:
        owners = self.estimates.design.owners[1]
        return [own * self.slopes[owners[k]].T for k, own in zip(terms, values, strict=True)]

    def _omitted_values(self, omitted: list[int]) -> list[Floats]:
        plain = [self.estimates.design.plain[1][k] for k in omitted]
        return self._scaled(
            omitted, plain if self.table is None else super()._omitted_values(omitted)
        )
