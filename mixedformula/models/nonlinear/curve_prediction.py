"""Predictions of a nonlinear model; their errors are those of its linearization at each row."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.formula import NewDesign
from mixedformula.formula.data.values import Numbers
from mixedformula.formula.evaluation.other_rows import FittedCall, check_new_rows
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.tree import Node
from mixedformula.inference.prediction import Prediction
from mixedformula.models.nonlinear.linearized import NonlinearEstimates
from mixedformula.models.nonlinear.mean import Mean
from mixedformula.models.nonlinear.three_part_formula import mean_on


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
            evaluator = recipe.evaluator(self.table, formula.source)
            values = {text: evaluator.variable(node) for text, node in formula.covariates.items()}
            mean = mean_on(formula, values, recipe.functions)
            self._check_functions(mean)
            missing = np.any([missing, *(value.missing for value in values.values())], axis=0)
        random = {
            k: (own, np.pad(self.estimates.effects[k], ((0, 1), (0, 0)))[codes])
            for k, own, codes in zip(self.chosen, rows.values, rows.codes, strict=True)
        }
        found, self.slopes, _ = mean(self.estimates.parameters_with(rows.X, random), 1)
        X, scaled = rows.X * self.slopes[design.owners[0]].T, self._scaled(self.chosen, rows.values)
        self.rows = NewDesign(X, None, scaled, rows.codes, missing, rows.index)
        return np.where(missing, np.nan, found)

    def _check_functions(self, mean: Mean) -> None:
        """Refuse a user's function of the parameters whose value depends on the other rows."""
        design = self.estimates.design
        if mean.is_exact:
            return

        def mean_of(arguments: list[Any]) -> Numbers:
            parameters, *columns = (argument.values for argument in arguments)
            covariates = dict(zip(mean.covariates, columns, strict=True))
            return Numbers(replace(mean, covariates=covariates)(parameters.T, 0)[0])

        def evaluation(covariates: Mapping[Node, Floats], X: Floats) -> FittedCall:
            parameters = self.estimates.parameters_with(X, {}).T
            arguments = [Numbers(parameters), *(Numbers(covariates[k]) for k in mean.covariates)]
            return FittedCall(arguments, mean_of(arguments), len(X))

        fitted = evaluation(design.mean.covariates, design.plain[0])
        new = evaluation(mean.covariates, self.rows.X)
        check_new_rows(deparse(mean.node), mean_of, fitted, new)

    def _scaled(self, terms: list[int], values: list[Floats]) -> list[Floats]:
        owners = self.estimates.design.owners[1]
        return [own * self.slopes[owners[k]].T for k, own in zip(terms, values, strict=True)]

    def _omitted_values(self, omitted: list[int]) -> list[Floats]:
        plain = [self.estimates.design.plain[1][k] for k in omitted]
        return self._scaled(
            omitted, plain if self.table is None else super()._omitted_values(omitted)
        )
