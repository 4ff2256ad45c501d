"""The linear criterion for many responses at once, with its exact gradient and Hessian.

The first axis of an array is the response, unless its shape says otherwise. X is orthonormal and
each response a residual of unit norm, as conditioning leaves them. The value is NaN for a
response at which it cannot be computed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert

from mixedformula._types import Floats
from mixedformula.engine.crossproducts import Gram
from mixedformula.engine.effects import TermLayout
from mixedformula.engine.other_minima import LevelSums, Minima, Suggestion

# The most effects for which crossed or nested factors are treated as one dense matrix.
MOST_DENSE = 64


def _forward(matrices: Floats, columns: Floats) -> Floats:
    """Overwrite (k, j, ...) columns by L^-1 times them, for (k, k, ...) L L'; give log|L L'|."""
    log_det = np.zeros(matrices.shape[2:])
    for j in range(len(matrices)):
        log_det += np.log(matrices[j, j])
        reciprocal = 1 / np.sqrt(matrices[j, j])
        columns[j] *= reciprocal
        below = matrices[j + 1 :, j] * reciprocal
        columns[j + 1 :] -= below[:, None] * columns[j]
        matrices[j + 1 :, j + 1 :] -= below[:, None] * below
    return log_det


@dataclass(frozen=True)
class Solutions:
    """The criterion less its constant, and its derivatives in the template's covariance.

    Attributes
    ----------
    slope, bend : ndarray of shape (R, D, D) and (R, D * D, D * D)
    inverse : ndarray of shape (R, p + 1, p + 1)
        That of the upper factor of [X y]'V^-1[X y].
    products : ndarray of shape (R, D * D, p + 1, p + 1)
        The scores' cross-products for each element of the template.
    """

    value: Floats
    covariance_gradient: Floats
    covariance_hessian: Floats
    inverse: Floats
    products: Floats


class BatchCriterion:
    """For one grouping factor, level by level; or for a few effects of any kind, densely."""

    def __init__(self, terms: TermLayout, gram: Gram, ZtX: Floats, rows: int, reml: bool) -> None:
        self.blocks, self.ZtX, self.reml = terms.blocks, ZtX, reml
        self.order, self.nu = terms.structure.size, rows - reml * ZtX.shape[1]
        # Each column's weight in the criterion's second derivative.
        self.weights = np.append(np.full(ZtX.shape[1], 1.0 * reml), self.nu)
        self.information = [gram.within_levels(block) for block in self.blocks]
        if len(self.blocks) == 1:
            self.gram: Floats = self.information[0]
            self._merge_alike(self.blocks[0].of(ZtX).transpose(0, 2, 1))
        else:
            self.gram = np.asarray(gram.matrix())

    def _merge_alike(self, fixed: Floats) -> None:
        """Of levels with one design, only the mean and scatter of their sums Z'Wy matter.

        So d + 1 stand-ins with that mean and scatter serve for them all, each with a larger count.
        """
        shared = np.concatenate([self.gram, fixed], axis=1)
        flat = shared.reshape(-1, shared.shape[2])
        keys = (flat / np.abs(flat).max(axis=1, keepdims=True).clip(min=1e-8)).round(12) + 0.0
        _, kinds, sizes = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
        kinds, size = kinds.ravel(), self.order + 1
        self.alike = [np.flatnonzero(kinds == k) for k in np.flatnonzero(sizes > size)]
        self.apart = np.flatnonzero(sizes[kinds] <= size)
        self.shared = shared[
            :, :, np.concatenate([self.apart, *(own[:size] for own in self.alike)])
        ]
        counts = (np.full(size, len(own) / size) for own in self.alike)
        self.counts = np.concatenate([np.ones(len(self.apart)), *counts])

    def condensed(self, Zty: Floats) -> Floats:
        """The (R, q) sums Z'Wy in the form that `evaluate` takes."""
        if len(self.blocks) > 1:
            return Zty
        sums = Zty.reshape(len(Zty), self.order, -1)
        parts, contrasts = [sums[:, :, self.apart]], helmert(self.order + 1)
        for own in self.alike:
            mean = sums[:, :, own].mean(axis=2, keepdims=True)
            upper = np.asarray(np.linalg.qr((sums[:, :, own] - mean).swapaxes(1, 2), mode="r"))
            root = upper.swapaxes(1, 2)
            parts.append(mean + np.sqrt((self.order + 1) / len(own)) * root @ contrasts)
        return np.concatenate(parts, axis=2)

    @property
    def cells(self) -> int:
        """About how many numbers one response's largest array has."""
        wide = self.order * len(self.weights)
        return self.gram.size + len(self.ZtX) * len(self.weights) + wide**2 + self.order**4

    def evaluate(self, roots: Floats, Zty: Floats) -> Solutions:
        """At (R, D, D) roots of the template, for responses with some `condensed` sums."""
        with np.errstate(all="ignore"):
            solve = self._by_level if len(self.blocks) == 1 else self._dense
            log_det, inverse, scores, trace, covariance_hessian = solve(roots, Zty)
            count, size = len(roots), len(self.weights)
            products = np.zeros((count, self.order, self.order, size, size))
            for block, own in zip(self.blocks, scores, strict=True):
                flat = own.reshape(count, block.width * size, -1)
                moments = (flat @ flat.swapaxes(1, 2)).reshape(count, block.width, size, -1, size)
                products[:, block.place, block.place] = moments.swapaxes(2, 3)
            value = log_det - 2 * np.log(np.einsum("rii->ri", inverse)) @ self.weights
        covariance_gradient = trace - np.einsum("rabii,i->rab", products, self.weights)
        flat = products.reshape(count, self.order**2, -1)
        pairs = np.maximum(self.weights, self.weights[:, None]).ravel()
        covariance_hessian = covariance_hessian.reshape(count, self.order**2, -1) - (
            flat * pairs
        ) @ flat.swapaxes(1, 2)
        return Solutions(
            value,
            covariance_gradient,
            covariance_hessian,
            inverse,
            flat.reshape(count, -1, size, size),
        )

    def suggestions(self, roots: Floats, Zty: Floats) -> list[Suggestion]:
        """Test the minima of responses with the (R, q) sums Z'Wy for others that may be lower."""
        count, p = len(roots), self.ZtX.shape[1]
        if len(self.blocks) == 1:
            random, fixed = self.blocks[0].of(np.hstack([self.ZtX, Zty.T])), np.eye(p, p + count)
            sums = LevelSums(self.gram, random, fixed, np.ones(count), self.nu)
            return sums.sampled().suggestions(roots @ roots.swapaxes(1, 2))
        scores = [block[:, :, -1].reshape(count, -1) for block in self._dense(roots, Zty)[2]]
        minima = Minima(
            blocks=self.blocks,
            information=self.information,
            random=self.ZtX,
            fixed=np.eye(p),
            random_scores=np.sqrt(self.nu) * np.hstack(scores).T,
            fixed_scores=np.zeros((p, count)),
            roots=roots,
            gradients=self.evaluate(roots, Zty).covariance_gradient,
            df=self.nu,
        )
        return minima.suggestions()

    def _inverse(self, explained: Floats) -> Floats:
        """From the part of [X y]'W[X y] that the effects explain, shape (R, k, k)."""
        identity = np.eye(explained.shape[1])[:, :, None]
        lower = np.repeat(identity, len(explained), axis=2)
        _forward(identity - explained.transpose(1, 2, 0), lower)
        return lower.transpose(2, 1, 0)

    def _by_level(
        self, roots: Floats, Zty: Floats
    ) -> tuple[Floats, Floats, list[Floats], Floats, Floats]:
        """Here arrays are (d, columns, R, m), so that arithmetic runs over long rows."""
        (d, _, m), count, size = self.shared.shape, len(roots), len(self.weights)
        both = np.empty((d, d + size, count, m))
        both[:, :-1], both[:, -1] = self.shared[:, :, None], Zty.swapaxes(0, 1)
        half = np.einsum("rab,acrm->bcrm", roots, both)
        inner = np.einsum("acrm,rcb->abrm", half[:, :d], roots) + np.eye(d)[:, :, None, None]
        log_det = _forward(inner, half) @ self.counts
        both -= np.einsum("abrm,acrm->bcrm", half[:, :d], half)
        roots_of = np.sqrt(self.counts)
        fixed = (half[:, d:] * roots_of).transpose(2, 1, 0, 3).reshape(count, size, -1)
        inverse = self._inverse(fixed @ fixed.swapaxes(1, 2))
        scores = inverse.swapaxes(1, 2)[:, None] @ both[:, d:].transpose(2, 0, 1, 3)
        marginal = both[:, :d].transpose(2, 0, 1, 3)
        other = (
            np.einsum("rakm,rbkm->rabm", scores * (2 * self.weights[:, None]), scores) - marginal
        )
        covariance_hessian = (other * self.counts).reshape(count, d * d, m) @ marginal.reshape(
            count, d * d, m
        ).swapaxes(1, 2)
        return (
            log_det,
            inverse,
            [scores * roots_of],
            marginal @ self.counts,
            covariance_hessian.reshape(count, d, d, d, d).swapaxes(2, 3),
        )

    def _dense(
        self, roots: Floats, Zty: Floats
    ) -> tuple[Floats, Floats, list[Floats], Floats, Floats]:
        (count, q), order = Zty.shape, self.order

        def scaled(columns: Floats) -> Floats:
            """Lambda' times (R, q, k) columns."""
            parts = [
                roots[:, b.place, b.place].swapaxes(1, 2)
                @ columns[:, b.span].reshape(count, b.width, -1)
                for b in self.blocks
            ]
            return np.concatenate(
                [own.reshape(count, -1, columns.shape[2]) for own in parts], axis=1
            )

        shared = np.hstack([self.gram, self.ZtX])
        both = np.concatenate(
            [np.broadcast_to(shared, (count, *shared.shape)), Zty[:, :, None]], axis=2
        )
        pushed = scaled(both)
        inner = scaled(pushed[:, :, :q].swapaxes(1, 2)) + np.eye(q)
        usable = np.abs(inner).max(axis=(1, 2)) < 1e13
        inner[~usable] = np.eye(q)
        log_det = np.where(usable, np.linalg.slogdet(inner)[1], np.nan)
        explained = pushed.swapaxes(1, 2) @ np.linalg.solve(inner, pushed)
        both -= explained[:, :q]
        inverse = self._inverse(explained[:, q:, q:])
        scores, marginal = both[:, :, q:] @ inverse, both[:, :, :q]
        other = (scores * (2 * self.weights)) @ scores.swapaxes(1, 2) - marginal
        trace, covariance_hessian = np.zeros((count, order, order)), np.zeros((count, *[order] * 4))
        for a in self.blocks:
            for b in self.blocks:
                shape = (count, a.width, a.levels, b.width, b.levels)
                left, right = (own[:, a.span, b.span].reshape(shape) for own in (other, marginal))
                covariance_hessian[:, a.place, a.place, b.place, b.place] = np.einsum(
                    "rimkn,rjmln->rijkl", left, right
                )
                if a is b:
                    trace[:, a.place, a.place] = np.einsum("rimjm->rij", right)
        by_block = [
            scores[:, b.span].reshape(count, b.width, b.levels, -1).swapaxes(2, 3)
            for b in self.blocks
        ]
        return log_det, inverse, by_block, trace, covariance_hessian
