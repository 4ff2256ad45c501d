"""All that a linear fit needs of some rows, in forms that add up over parts of the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from mixedformula._types import Floats
from mixedformula.engine.conditioning import Conditioning, qr_triangle
from mixedformula.engine.crossproducts import CrossProducts, Gram
from mixedformula.engine.effects import TermLayout
from mixedformula.fitting.linear_estimates import LinearEstimates
from mixedformula.fitting.random_terms import engine_terms
from mixedformula.formula import Design
from mixedformula.formula.without_rows import Digest, WithoutRows


def _stacked(triangles: Sequence[Floats]) -> Floats:
    return qr_triangle([np.vstack(triangles)], None)


def by_term(design: Design, columns: Floats) -> list[Floats]:
    """Split the random terms' columns, which stand side by side."""
    ends = accumulate((len(term.columns) for term in design.terms), initial=0)
    return [columns[:, start:stop] for start, stop in pairwise(ends)]


@dataclass(frozen=True)
class Moments:
    """The digest of some rows, and the weighted triangles from which they are conditioned.

    `fixed` is that of X with its aliased columns and then y less the offset, and `random` that of
    the random terms' columns.
    """

    digest: Digest
    fixed: Floats
    random: Floats
    log_weights: float

    @classmethod
    def of(
        cls, X: Floats, levels: Floats, y: Floats, values: list[Floats], weights: Floats | None
    ) -> "Moments":
        """From X, its columns for every level if it has factors, y, and each term's columns."""
        fixed, random = (
            qr_triangle([np.ones((len(y), 1)), X, levels], None),
            qr_triangle(values, None),
        )
        digest = Digest(len(y), 0, 0, fixed, random, {}, (0.0, 0.0))
        logs = 0.0 if weights is None else float(np.log(weights).sum())
        random = random if weights is None else qr_triangle(values, weights)
        return cls(digest, qr_triangle([X, y[:, None]], weights), random, logs)

    def noting(self, **facts: Any) -> "Moments":
        """With more in the digest."""
        return replace(self, digest=replace(self.digest, **facts))

    @classmethod
    def merged(cls, parts: Sequence["Moments"]) -> "Moments":
        """Those of all the parts' rows together."""
        digests = [part.digest for part in parts]
        rows = [own.rows for own in digests]

        def mean(values: list[float]) -> float:
            return float(np.dot(values, rows) / max(sum(rows), 1))

        first, second = (mean([own.offset_means[k] for own in digests]) for k in (0, 1))
        names = {name for own in digests for name in own.means}
        digest = Digest(
            sum(rows),
            sum(own.missing for own in digests),
            sum(own.zero_weight for own in digests),
            _stacked([own.fixed for own in digests]),
            _stacked([own.random for own in digests]),
            {name: mean([own.means.get(name, 0.0) for own in digests]) for name in sorted(names)},
            (first, second),
        )
        fixed, random = _stacked([p.fixed for p in parts]), _stacked([p.random for p in parts])
        return cls(digest, fixed, random, sum(part.log_weights for part in parts))

    def terms(self, sample: Design) -> TermLayout:
        """The engine's terms, whitened for all the rows."""
        pairs = zip(engine_terms(sample), by_term(sample, self.random), strict=True)
        return TermLayout(
            [replace(term, values=own) for term, own in pairs], None, self.digest.rows
        )

    def conditioning(self, sample: Design) -> Conditioning:
        """That of X, without its aliased columns, and y."""
        return Conditioning.of(self.fixed[:, sample.recipe.kept], self.fixed[:, -1], None)


@dataclass(frozen=True)
class Sums:
    """Z'WZ, Z'W[X y] and [X y]'W[X y], on the conditioned scale."""

    gram: Gram
    random: Floats
    fixed: Floats

    @classmethod
    def merged(cls, parts: Sequence["Sums"]) -> "Sums":
        """Those of all the parts' rows together."""
        random, fixed = np.zeros(parts[0].random.shape), np.zeros(parts[0].fixed.shape)
        for part in parts:
            random += part.random
            fixed += part.fixed
        return cls(Gram.merged([part.gram for part in parts]), random, fixed)

    def products(self, moments: Moments, sample: Design) -> CrossProducts:
        """In the form that the criterion takes."""
        rows, conditioning = moments.digest.rows, moments.conditioning(sample)
        return CrossProducts(self.random, self.fixed, rows, moments.log_weights, conditioning)


class EstimatesWithoutRows(WithoutRows, LinearEstimates):
    """A linear fit with no rows; it keeps its `moments`, and its scaled residuals' `quartiles`."""

    per_row = frozenset({"linear_predictor"})
    moments: Moments
    quartiles: Floats | None = None
