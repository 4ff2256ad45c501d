"""Fitting a translated model, and mapping its parameters and effects to and from the engine's."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedformula._types import Floats
from mixedformula.engine.crossproducts import Gram
from mixedformula.engine.effects import RandomMatrix
from mixedformula.errors import MixedFormulaError, quietly
from mixedformula.fitting.call import Call
from mixedformula.fitting.control import LmerControl
from mixedformula.fitting.from_statistics import design_without_rows, estimate_from_statistics
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.fitting.optimum import SavedOptimum
from mixedformula.fitting.options import LinearOptions
from mixedformula.fitting.random_terms import engine_terms
from mixedformula.fitting.sufficient_statistics import Moments, Sums
from mixedformula.formula import Design, build_design
from mixedformula.formula.matrix import independent_columns
from mixedformula.formula.syntax.bars import read_bar
from mixedformula.formula.syntax.parser import parse_sides
from mixedformula.formula.syntax.tree import bare
from mixedformula.models.mixedlm.params import covariance_root
from mixedformula.models.mixedlm.translation import TranslatedTerm, Translation
from mixedformula.optimize.problem import OptimalityCheck
from mixedformula.optimize.search import OptimizerSummary
from mixedformula.results.fit_without_rows import LmerModWithoutRows
from mixedformula.results.linear_fit import LmerMod

# statsmodels fits models that have as many effects as rows.
CONTROL = LmerControl(check_nobs_vs_nlev="warning", check_nobs_vs_nRE="warning")
_UNSEARCHED = OptimizerSummary("newton", "the parameters were given", 0, 0, 0, OptimalityCheck(0.0))


class Bridge:
    """A translation with its design. A template is `cov_re` and `vcomp` as one relative matrix."""

    def __init__(self, translation: Translation) -> None:
        self.translation, arrays = translation, translation.arrays
        self.order = len(arrays.random_names) + len(arrays.components)
        self.summed = any(part.overlapping is not None for part in translation.parts)
        frame = translation.frame()
        self.call: Call[LinearOptions] = Call.of(
            translation.formula, frame, LinearOptions(control=CONTROL)
        )
        self.design = self._sample(frame) if self.summed else self.call.design()
        by_text = {_bar_text(part): part for part in translation.parts}
        self.parts = [by_text[term.bar.text] for term in self.design.terms]
        self._like: Any = None

    def _sample(self, frame: pd.DataFrame) -> Design:
        """The design on the rows, and on as many more as give every stand-in all of its levels."""
        factors = {name: column for name, column in frame.items() if column.dtype == "category"}
        extra = max(len(column.cat.categories) for column in factors.values())
        more = frame.iloc[np.zeros(extra, np.intp)].copy()
        for name, column in factors.items():
            codes = np.arange(extra) % len(column.cat.categories)
            more[name] = pd.Categorical.from_codes(codes, dtype=column.dtype)
        return build_design(self.call.formula, pd.concat([frame, more], ignore_index=True))

    @cached_property
    def _sums(self) -> tuple[Moments, Sums]:
        sample, n = self.design, len(self.translation.arrays.y)
        own = [replace(t, codes=t.codes[:n], values=t.values[:n]) for t in engine_terms(sample)]
        X, y = sample.X[:n], sample.y[:n]
        moments = Moments.of(X, X[:, :0], y, [term.values for term in own], None)
        terms = moments.terms(sample)
        plain = RandomMatrix(terms, own).matrix
        blocks = [plain[:, block.span] for block in terms.blocks]
        for k, part in enumerate(self.parts):
            if part.overlapping is not None:
                place = terms.blocks.index(terms.block_of[k])
                blocks[place] = part.overlapping * terms.whitenings[k][0, 0]
        Z = sparse.csr_array(sparse.hstack(blocks))
        columns = moments.conditioning(sample).columns(X, y)
        return moments, Sums(Gram.of_matrix(Z), Z.T @ columns, columns.T @ columns)

    def theta(self, template: Floats, name: str) -> Floats:
        """In lme4's order."""
        found = []
        for part in self.parts:
            places = part.variances[:1] if len(set(part.variances)) == 1 else part.variances
            root = covariance_root(name, template[np.ix_(places, places)])
            found.append(root.T[np.triu_indices(len(root))])
        return np.concatenate(found)

    def template(self, estimates: LinearEstimates) -> Floats:
        """That of a fit."""
        found = np.zeros((self.order, self.order))
        for part, factor in zip(self.parts, estimates.factors, strict=True):
            size = len(set(part.variances))
            found[np.ix_(part.variances[:size], part.variances[:size])] = (factor @ factor.T)[
                :size, :size
            ]
        return found

    def whitened(self, estimates: LinearEstimates, change: Floats) -> Floats:
        """A change of the template, as one of the engine's."""
        blocks = []
        for part, whitening in zip(self.parts, estimates.terms.whitenings, strict=True):
            own, inverse = change[np.ix_(part.variances, part.variances)], np.linalg.inv(whitening)
            own = own * np.eye(len(own)) if len(set(part.variances)) == 1 else own
            blocks.append(inverse @ own @ inverse.T)
        return estimates.terms.structure.assemble(blocks)

    def fit(self, reml: bool, known: SavedOptimum | None = None, **options: Any) -> LmerMod:
        """Fit with some of `lmer`'s options, or solve at a known optimum."""
        call = self.call.with_options(REML=reml, **options)
        if self.summed:
            call = replace(call, data=None)
        kind: Any = LmerModWithoutRows if self.summed else LmerMod
        if self._like is None and self.summed:
            moments, sums = self._sums
            rowless = design_without_rows(call, self.design, moments)
            self._like = estimate_from_statistics(call, rowless, moments, sums, known)
        else:
            design = self.design if self._like is None else self._like.design
            self._like = kind._estimate(call, design, self._like, known)
        return kind(call, self._like)

    def with_terms(self, fit: LmerMod) -> LmerMod | None:
        """The same fit with the fixed part as it was written, if that means the same in R."""
        own, estimates = self.translation, fit._estimates
        if self.summed or own.arrays.written is None:
            return None
        with quietly(), suppress(MixedFormulaError):
            other = Bridge(Translation(own.arrays, own.blocks, terms=True))
            X = own.arrays.X
            both = np.hstack([X, other.design.X]) if other.design.X.shape == X.shape else None
            if both is not None and len(independent_columns(both)) == X.shape[1]:
                known = SavedOptimum(
                    other.theta(self.template(estimates), "params"), estimates.search
                )
                return other.fit(fit.isREML(), known, control=fit._control)
        return None

    def at(self, template: Floats, reml: bool) -> LinearEstimates:
        """The solution at a template."""
        return self.fit(reml, SavedOptimum(self.theta(template, "params"), _UNSEARCHED))._estimates

    def effects(self, estimates: LinearEstimates) -> Floats:
        """The model's conditional modes."""
        found = np.zeros(self.translation.size)
        for part, own in zip(self.parts, estimates.effects, strict=True):
            found[part.effects] = own[part.levels, part.columns]
        return found

    def from_engine(self, estimates: LinearEstimates) -> sparse.csr_array:
        """The matrix that takes the engine's effects to the model's."""
        terms, pieces = estimates.terms, []
        for k, part in enumerate(self.parts):
            places = terms.block_of[k].positions(part.levels)[terms.columns_in_block(k)].T
            rows = np.broadcast_to(part.effects[:, None], places.shape)
            pieces.append((terms.whitenings[k][part.columns].ravel(), rows.ravel(), places.ravel()))
        values, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        return sparse.csr_array(
            (values, (rows, columns)), shape=(self.translation.size, terms.size)
        )


def _bar_text(part: TranslatedTerm) -> str:
    side = parse_sides(f"~ {part.text}")[-1]
    assert side is not None
    return read_bar(bare(side), part.text)[0].text
