"""Elimination of one block whose levels do not meet each other, all levels at once.

With A_i a level's own cross-products, C_i its coupling to later effects, L L' = I + R'A_i R
for the block's root R, and B_i = L^-1 R', the later effects are left with cross-products
A22 - sum (B_i C_i)'(B_i C_i). That is Z2' V1^-1 Z2, so the next stage is the same problem.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from mixedformula._types import Bools, Floats, Ints
from mixedformula.engine import kernels
from mixedformula.engine.kernels import product, transposed
from mixedformula.engine.layout import Block

# Doubles in a work array over heavy levels, which bounds the memory beside the remainder.
_WORK = 2_000_000
# A coupling matrix that is this small, or this full, is quicker dense.
_SMALL, _FULL = 4096, 0.25


class Stage:
    """The pattern of one block's elimination.

    A link joins a level to one later effect. The stage stores (d, d, m) own cross-products and
    then (d, links) couplings. A light level updates what is left pair of links by pair of
    links; a heavy one has so many that dense BLAS is quicker.

    Parameters
    ----------
    block : Block
        The block to eliminate.
    links : sparse array of shape (m, later effects)
        The pattern, with sorted indices.
    heavy : ndarray of bool, shape (m,)
        Heavy levels, which need a dense remainder right after this stage.
    """

    def __init__(self, block: Block, links: sparse.csr_array, heavy: Bools) -> None:
        self.block, self.later = block, links.shape[1]
        self.starts, self.columns = links.indptr, links.indices
        self.degrees = np.diff(self.starts)
        self.levels = np.repeat(np.arange(block.levels, dtype=self.columns.dtype), self.degrees)
        self.heavy = np.flatnonzero(heavy)
        self.own_size = block.width**2 * block.levels
        self.size = self.own_size + block.width * len(self.columns)
        partners = np.where(heavy, 0, self.degrees)[self.levels]
        self.pair_starts = np.concatenate([[0], np.cumsum(partners)])
        self.targets: Ints = np.empty(0, dtype=np.int32)
        self.target_size = 0

    def locate(self, rows: Ints, columns: Ints) -> Ints:
        """Where entries are stored, for rows in this block and columns not before them."""
        block = self.block
        a, level = np.divmod(rows - block.span.start, block.levels)
        own = (
            a * block.width + (columns - block.span.start) // block.levels
        ) * block.levels + level
        if not self.later:
            return own
        keys = self.levels.astype(np.int64) * self.later + self.columns
        link = np.searchsorted(keys, level * self.later + (columns - block.span.stop))
        return np.where(columns < block.span.stop, own, self.own_size + a * len(keys) + link)

    def pairs(self, links: slice) -> tuple[Ints, Ints]:
        """For a run of links, the two links of each pair that they begin."""
        starts = self.pair_starts[links.start : links.stop + 1]
        counts = np.diff(starts)
        first = np.repeat(np.arange(links.start, links.start + len(counts)), counts)
        shift = np.repeat(self.starts[self.levels[links]] - starts[:-1], counts)
        return first, shift + np.arange(starts[0], starts[-1])

    def pair_runs(self) -> list[slice]:
        """Runs of links with few enough pairs for work arrays to stay in the cache."""
        marks = np.arange(0, self.pair_starts[-1], 100_000)
        cuts = [*np.unique(np.searchsorted(self.pair_starts, marks)), len(self.columns)]
        return [slice(int(cuts[k]), int(cuts[k + 1])) for k in range(len(cuts) - 1)]

    def load(self, values: Floats) -> "LoadedStage":
        """Unfold this stage's stored values."""
        width = self.block.width
        own = values[: self.own_size].reshape(width, width, -1)
        coupling = values[self.own_size : self.size].reshape(width, -1) / 2
        return LoadedStage(self, (own + transposed(own)) / 2, coupling)


class LoadedStage:
    """A stage with its values, and all that does not depend on its own covariance."""

    def __init__(self, stage: Stage, own: Floats, coupling: Floats) -> None:
        self.stage, self.own, self.coupling = stage, own, coupling
        width, links = coupling.shape
        if not links:
            return
        starts = (stage.starts[:-1] + links * np.arange(width)[:, None]).ravel()
        parts = (coupling.ravel(), np.tile(stage.columns, width), np.append(starts, coupling.size))
        self.matrix = sparse.csr_array(parts, shape=(len(starts), stage.later))
        cells = len(starts) * stage.later
        if cells < _SMALL or coupling.size > _FULL * cells:
            self.matrix = self.matrix.toarray()
        self.matrix_t = self.matrix.T
        # Row l of spread[c] holds, at the target of each pair (l, r), component c of link r.
        data = np.empty((width, len(stage.targets)))
        for run in stage.pair_runs():
            own_pairs = slice(stage.pair_starts[run.start], stage.pair_starts[run.stop])
            data[:, own_pairs] = coupling[:, stage.pairs(run)[1]]
        pattern = (stage.targets, stage.pair_starts.astype(stage.targets.dtype))
        shape = (links, stage.target_size)
        self.spread = [sparse.csr_array((row, *pattern), shape=shape) for row in data if len(row)]

    def heavy_chunks(self) -> list[Ints]:
        """The heavy levels, a few at a time."""
        stage = self.stage
        step = max(_WORK // max(stage.block.width * stage.later, 1), 1)
        return [stage.heavy[k : k + step] for k in range(0, len(stage.heavy), step)]

    def dense_rows(self, levels: Ints) -> Floats:
        """The couplings of some levels, shape (d, len(levels), later effects)."""
        block = self.stage.block
        rows = self.matrix[(block.positions(levels) - block.span.start).ravel()]
        rows = rows.toarray() if sparse.issparse(rows) else rows
        return rows.reshape(block.width, len(levels), -1)

    def eliminate(self, root: Floats, rest: Floats) -> "Elimination":
        """Factor this block, and update in place `rest`, the stored values after it."""
        stage = self.stage
        half, log_det = kernels.whiten(self.own, root)
        if stage.later:
            if self.spread:
                at_links = half[:, :, stage.levels]
                whitened = product(at_links, self.coupling[:, None])
                weighted = product(transposed(at_links), whitened)[:, 0]
                for spread, row in zip(self.spread, weighted, strict=True):
                    rest -= spread.T @ row
            for levels in self.heavy_chunks():
                rows = kernels.apply(half[:, :, levels], self.dense_rows(levels))
                rows = rows.reshape(-1, stage.later)
                square = rest.reshape(stage.later, stage.later)
                # One triangle, doubled, is the folded form; the diagonal must count once.
                blas.dsyrk(-2.0, rows.T, beta=1.0, c=square.T, lower=True, overwrite_c=True)
                rest[:: stage.later + 1] += np.einsum("ij,ij->j", rows, rows)
        return Elimination(self, half, log_det)


@dataclass(frozen=True)
class Elimination:
    """A factored stage; `half` is B, shape (d, d, m)."""

    loaded: LoadedStage
    half: Floats
    log_det: float

    def own_solve(self, columns: Floats) -> Floats:
        """B'B times (d * m, k) columns. Applying B twice loses less than forming B'B."""
        stacked = columns.reshape(len(self.half), self.half.shape[2], -1)
        whitened = kernels.apply(self.half, stacked)
        return kernels.apply(transposed(self.half), whitened).reshape(columns.shape)

    def invert(self, rest: Floats, out: Floats | None) -> Floats:
        """Sum the levels' blocks of Z'V^-1 Z, given K at the stored entries after this stage.

        K is Lambda M^-1 Lambda'. If there is an `out`, it gets this stage's entries of K.
        """
        loaded, half = self.loaded, self.half
        width = len(half)
        whitened = product(half, loaded.own)
        trace = (loaded.own - product(transposed(whitened), whitened)).sum(axis=2)
        if loaded.stage.later:
            through, inner = self._through(rest, out is not None)
            passed = np.eye(width)[:, :, None] - product(transposed(whitened), half)
            trace -= product(product(passed, inner), transposed(passed)).sum(axis=2)
        if out is not None:
            stage = loaded.stage
            own = conditional = product(transposed(half), half)
            if stage.later:
                own = own + product(product(conditional, inner), conditional)
                coupled = product(conditional[:, :, stage.levels], through[:, None])
                out[stage.own_size :] = -coupled.ravel()
            out[: stage.own_size] = own.ravel()
        return trace

    def _through(self, rest: Floats, at_links: bool) -> tuple[Floats, Floats]:
        """C K at the links (those of heavy levels only if asked), and C K C' for each level."""
        loaded, stage = self.loaded, self.loaded.stage
        through, inner = np.zeros(loaded.coupling.shape), np.zeros(loaded.own.shape)
        if loaded.spread:
            through = np.array([spread @ rest for spread in loaded.spread])
            inner = np.add.reduceat(through[:, None] * loaded.coupling, stage.starts[:-1], axis=2)
        for levels in loaded.heavy_chunks():
            rows = loaded.dense_rows(levels)
            square = rest.reshape(stage.later, stage.later)
            full = blas.dgemm(1.0, square.T, rows.reshape(-1, stage.later).T).T.reshape(rows.shape)
            inner[:, :, levels] = (full.transpose(1, 0, 2) @ rows.transpose(1, 2, 0)).T
            if at_links:
                chunk = np.full(stage.block.levels, -1)
                chunk[levels] = np.arange(len(levels))
                own = np.flatnonzero(chunk[stage.levels] >= 0)
                through[:, own] = full[:, chunk[stage.levels[own]], stage.columns[own]]
        return through, inner
