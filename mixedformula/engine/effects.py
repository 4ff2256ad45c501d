"""The random-effects matrix Z, held as level codes and whitened columns."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from mixedformula._types import Bools, Floats, Ints
from mixedformula.covariance import JointStructure, Structure
from mixedformula.engine.cholesky.kernels import sum_by
from mixedformula.engine.conditioning import qr_triangle
from mixedformula.engine.layout import Block, apply_template, lay_out


@dataclass(frozen=True)
class EngineTerm:
    """One random-effects term: `values` is (n, d), and `codes` gives each row's level."""

    group: str
    codes: Ints
    levels: int
    values: Floats
    structure: Structure


@dataclass(frozen=True)
class LevelPairs:
    """The pairs of levels of two blocks (or of one) that share a row.

    `of_row` gives each row's pair; `left` and `right` give each pair's levels.
    """

    first: int
    second: int
    left: Ints
    right: Ints
    of_row: Ints


class TermLayout:
    """How terms map to blocks and to the whitened scale; it holds no rows.

    Given their number of `rows`, the terms' values need only have the rows' cross-products.
    """

    def __init__(self, terms: Sequence[EngineTerm], weights: Floats | None, rows: int = 0) -> None:
        rows = rows or len(terms[0].codes)
        groups: dict[str, list[int]] = {}
        for k, term in enumerate(terms):
            groups.setdefault(term.group, []).append(k)
        sizes = [
            (name, terms[own[0]].levels, sum(terms[k].structure.size for k in own))
            for name, own in groups.items()
        ]
        self.blocks = lay_out(sorted(sizes, key=lambda size: (-size[1] * size[2], -size[1])))
        self.size = self.blocks[-1].span.stop
        self.members = [groups[block.name] for block in self.blocks]
        self.block_of: list[Block] = [self.blocks[0]] * len(terms)
        places = [slice(0)] * len(terms)
        for block, own in zip(self.blocks, self.members, strict=True):
            corner = block.place.start
            for k in own:
                self.block_of[k] = block
                places[k] = slice(corner, corner + terms[k].structure.size)
                corner = places[k].stop
        moments = [qr_triangle([term.values], weights) / np.sqrt(rows) for term in terms]
        self.whitenings = [t.structure.whitening(m) for t, m in zip(terms, moments, strict=True)]
        self.collinear = [k for k, t in enumerate(terms) if not t.structure.identified(moments[k])]
        resolutions = [(term.levels / rows) ** 0.5 for term in terms]
        self.squares = [
            rows * (m @ w).T @ (m @ w) for m, w in zip(moments, self.whitenings, strict=True)
        ]
        # Columns that share an SD, but not a scale, each call for a different one.
        has_competing_effects = any(
            own.diagonal().max() > 4 * own.diagonal().min() for own in self.squares
        )
        has_competing_effects |= any(self._entangled(terms, own, weights) for own in self.members)
        self.structure = JointStructure(
            [term.structure for term in terms], places, resolutions, has_competing_effects
        )

    def _entangled(
        self, terms: Sequence[EngineTerm], own: list[int], weights: Floats | None
    ) -> bool:
        """Whether a block has nearly collinear columns that whitening could not separate."""
        first = terms[own[0]].structure
        if len(own) == 1 and (first.size == 1 or first.is_general):
            return False
        upper = qr_triangle([terms[k].values for k in own], weights)
        upper /= np.linalg.norm(upper, axis=0).clip(min=1e-300)
        return bool(np.linalg.svd(upper, compute_uv=False)[-1] ** 2 < 0.1)

    def columns_in_block(self, k: int) -> slice:
        """Term k's columns within its block."""
        place, corner = self.structure.places[k], self.block_of[k].place.start
        return slice(place.start - corner, place.stop - corner)

    def to_user(self, theta: Floats) -> Floats:
        """From the whitened scale's theta to that of the data's own columns."""
        return self.structure.transformed(theta, self.whitenings)

    def from_user(self, theta: Floats) -> Floats:
        """The inverse of `to_user`."""
        return self.structure.transformed(theta, [np.linalg.inv(w) for w in self.whitenings])

    def user_effects(self, effects: Floats, root: Floats) -> list[Floats]:
        """Whitened effects, shape (q,), as an (m, d) array for each term in the data's units.

        Where the template's `root` has no variance they are exactly zero.
        """
        effects = apply_template(self.blocks, np.diag(1.0 * root.any(axis=1)), effects)
        return [
            (whitening @ self.block_of[k].of(effects)[self.columns_in_block(k)]).T
            for k, whitening in enumerate(self.whitenings)
        ]

    def whitened_effects(self, effects: list[Floats]) -> Floats:
        """The inverse of `user_effects`."""
        result = np.zeros(self.size)
        for k, (whitening, own) in enumerate(zip(self.whitenings, effects, strict=True)):
            self.block_of[k].of(result)[self.columns_in_block(k)] = np.linalg.solve(
                whitening, own.T
            )
        return result

    def spherical(self, factors: list[Floats], effects: list[Floats]) -> list[Floats]:
        """For each term, the shortest (m, d) u with b = Lambda u, from the data's units."""
        return [
            np.linalg.lstsq(np.linalg.solve(w, factor), np.linalg.solve(w, b.T), rcond=1e-10)[0].T
            for w, factor, b in zip(self.whitenings, factors, effects, strict=True)
        ]


class RandomMatrix:
    """Z on the whitened scale, and its products."""

    def __init__(self, layout: TermLayout, terms: Sequence[EngineTerm]) -> None:
        self.blocks, self.size = layout.blocks, layout.size
        self.codes = [terms[own[0]].codes for own in layout.members]
        self.rows = len(self.codes[0])
        self.values: Floats = np.empty((layout.structure.size, self.rows))
        for term, place, whitening in zip(
            terms, layout.structure.places, layout.whitenings, strict=True
        ):
            np.dot(whitening.T, term.values.T, out=self.values[place])

    @cached_property
    def level_pairs(self) -> list[LevelPairs]:
        """The pairs of levels at which Z'Z can be nonzero."""
        pairs = combinations_with_replacement(range(len(self.blocks)), 2)
        return [self._meeting(first, second) for first, second in pairs]

    def forget_level_pairs(self) -> None:
        """Free them, where no more weights will come."""
        vars(self).pop("meetings", None)

    def _meeting(self, first: int, second: int) -> LevelPairs:
        left, right = self.codes[first], self.codes[second]
        count, other = self.blocks[first].levels, self.blocks[second].levels
        if first == second:
            return LevelPairs(first, second, np.arange(count), np.arange(count), left)
        parent = np.zeros(count, dtype=right.dtype)
        parent[left] = right
        if (parent[left] == right).all():
            return LevelPairs(first, second, np.arange(count), parent, left)
        keys, of_row = np.unique(left.astype(np.int64) * other + right, return_inverse=True)
        return LevelPairs(first, second, keys // other, keys % other, of_row)

    def _column_pairs(self) -> Iterator[tuple[LevelPairs, int, int]]:
        """Each meeting with two template columns; within a block, each pair once."""
        for meeting in self.level_pairs:
            first, second = self.blocks[meeting.first].place, self.blocks[meeting.second].place
            for a in range(first.start, first.stop):
                for b in range(max(a, second.start), second.stop):
                    yield meeting, a, b

    def entries(self) -> tuple[Ints, Ints]:
        """Rows and columns of the upper triangle of Z'Z's pattern."""
        origin = [
            block.span.start + c * block.levels for block in self.blocks for c in range(block.width)
        ]
        pairs = list(self._column_pairs())
        return (
            np.concatenate([origin[a] + meeting.left for meeting, a, _ in pairs]),
            np.concatenate([origin[b] + meeting.right for meeting, _, b in pairs]),
        )

    def entries_with_rows(self) -> Bools:
        """Which of `entries` some row adds to; that is all of them if every level has a row."""
        return np.concatenate(
            [np.bincount(m.of_row, minlength=len(m.left)) > 0 for m, _, _ in self._column_pairs()]
        )

    def gram(self, weights: Floats | None) -> Floats:
        """Z'WZ at `entries`, folded: an off-diagonal entry also carries its mirror image."""
        weighted = self.values if weights is None else self.values * weights
        return self.folded(lambda a, b: weighted[a] * self.values[b])

    def folded(self, products: Callable[[int, int], Floats]) -> Floats:
        """The same for any symmetric matrix of each row, given by its template's columns."""
        parts = []
        for meeting, a, b in self._column_pairs():
            sums = np.bincount(meeting.of_row, products(a, b), len(meeting.left))
            parts.append(sums if a == b else 2 * sums)
        return np.concatenate(parts)

    def within_levels(self, weights: Floats) -> list[Floats]:
        """Return, for each block, the part of Z'WZ within each of its levels, shape (d, d, m)."""
        parts: list[Floats] = []
        for block, codes in zip(self.blocks, self.codes, strict=True):
            columns = self.values[block.place]
            part = np.empty((block.width, block.width, block.levels))
            for a, b in combinations_with_replacement(range(block.width), 2):
                products = weights * columns[a] * columns[b]
                part[a, b] = part[b, a] = sum_by(codes, products, block.levels)
            parts.append(part)
        return parts

    def _at_rows(self, entries: Floats) -> Iterator[tuple[Floats, int, int]]:
        start = 0
        for meeting, a, b in self._column_pairs():
            yield entries[start : start + len(meeting.left)][meeting.of_row], a, b
            start += len(meeting.left)

    def quadratic(self, entries: Floats) -> Floats:
        """Z'Kz for each row z, given a symmetric K at `entries`."""
        result = np.zeros(self.rows)
        for own, a, b in self._at_rows(entries):
            own *= self.values[a] * self.values[b]
            result += own if a == b else 2 * own
        return result

    def times(self, entries: Floats, values: Floats) -> Floats:
        """Kz at each row's own effects, for (D, n) rows z."""
        result = np.zeros(values.shape)
        for own, a, b in self._at_rows(entries):
            result[a] += own * values[b]
            result[b] += own * values[a] * (a != b)
        return result

    @cached_property
    def _places(self) -> Ints:
        return np.vstack(
            [b.positions(codes) for b, codes in zip(self.blocks, self.codes, strict=True)]
        )

    def by_row(self, effects: Floats) -> Floats:
        """Each row's own effects, shape (D, n)."""
        return effects[self._places]

    def by_level(self, amounts: Floats) -> Floats:
        """The transpose of `by_row`."""
        return sum_by(self._places.ravel(), amounts.ravel(), self.size)

    def with_values(self, values: Floats) -> "RandomMatrix":
        """The same levels, with other (D, n) values."""
        other = copy(self)
        other.values = values
        for name in ("matrix", "transpose"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Z itself, shape (n, q)."""
        width = len(self.values)
        kind = np.int32 if max(self.rows * width, self.size) < 2**31 else np.int64
        columns = np.empty((self.rows, width), dtype=kind)
        for block, codes in zip(self.blocks, self.codes, strict=True):
            for c in range(block.width):
                columns[:, block.place.start + c] = codes + (block.span.start + c * block.levels)
        starts = np.arange(0, columns.size + 1, width, dtype=kind)
        parts = (self.values.T.ravel(), columns.ravel(), starts)
        return sparse.csr_array(parts, shape=(self.rows, self.size))

    @cached_property
    def transpose(self) -> sparse.csc_array:
        """Z', which shares its arrays."""
        return self.matrix.T
