"""Where each random effect sits in the vector of all q effects.

Terms that share a grouping factor are merged into one block, and the largest block comes first.
Within a block, effects go by column and then by level, so that a column's effects for all levels
are contiguous and one array operation treats every level. A model with no random terms has no
blocks, and its template is a 0 x 0 matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixedformula._types import Floats, Ints


@dataclass(frozen=True)
class Block:
    """The effects of one grouping factor.

    Attributes
    ----------
    name : str
        The grouping factor's name, for messages.
    levels, width : int
        The number of levels, m, and of effects for each, d.
    span : slice
        Its place among all q effects.
    place : slice
        Its rows and columns in the covariance template.
    """

    name: str
    levels: int
    width: int
    span: slice
    place: slice

    def of(self, effects: Floats) -> Floats:
        """Return the block's rows of a (q, ...) array, as a (d, m, ...) view."""
        return effects[self.span].reshape(self.width, self.levels, *effects.shape[1:])

    def positions(self, levels: Ints) -> Ints:
        """Return the positions among all effects of some levels, shape (d, len(levels))."""
        columns = np.arange(self.width, dtype=np.int64)[:, None]
        return self.span.start + self.levels * columns + levels


def lay_out(sizes: Sequence[tuple[str, int, int]]) -> list[Block]:
    """Return blocks placed one after another, from the name, levels and width of each."""
    blocks, start, corner = [], 0, 0
    for name, levels, width in sizes:
        span, place = slice(start, start + levels * width), slice(corner, corner + width)
        blocks.append(Block(name, levels, width, span, place))
        start, corner = span.stop, place.stop
    return blocks


def effect_count(blocks: Sequence[Block]) -> int:
    """Return the number of random effects in all the blocks, q, which is 0 if there are none."""
    return blocks[-1].span.stop if blocks else 0


def template_size(blocks: Sequence[Block]) -> int:
    """Return the number of rows of the template, D, which is 0 if there are no blocks."""
    return blocks[-1].place.stop if blocks else 0


def apply_template(blocks: Sequence[Block], template: Floats, effects: Floats) -> Floats:
    """Return a (q, ...) array with each level's effects multiplied by its part of `template`."""
    result = np.empty(effects.shape)
    for block in blocks:
        rows = effects[block.span].reshape(block.width, -1)
        out = result[block.span].reshape(block.width, -1)
        np.dot(template[block.place, block.place], rows, out=out)
    return result


def sum_of_products(blocks: Sequence[Block], left: Floats, right: Floats) -> Floats:
    """Return the template that sums l r' over all levels, made symmetric.

    l and r are one level's effects in the (q, ...) arrays `left` and `right`. The sum also runs
    over any further axes.
    """
    size = template_size(blocks)
    result = np.zeros((size, size))
    for block in blocks:
        first, second = (side[block.span].reshape(block.width, -1) for side in (left, right))
        result[block.place, block.place] = first @ second.T
    return (result + result.T) / 2


def sum_of_squares(blocks: Sequence[Block], effects: Floats) -> Floats:
    """Return the template that sums b b' over the levels and columns of (q, ...) `effects`."""
    return sum_of_products(blocks, effects, effects)


def spread_along(blocks: Sequence[Block], templates: Floats, effects: Floats) -> Floats:
    """Return each of (k, D, D) symmetric templates applied to (q,) effects, shape (q, k)."""
    result = np.empty((len(effects), len(templates)))
    for block in blocks:
        of_block = templates[:, block.place, block.place].transpose(1, 2, 0).copy()
        np.matmul(block.of(effects).T, of_block, out=block.of(result))
    return result
