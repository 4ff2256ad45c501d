"""What an expression evaluates to: numbers or a factor, with a row each or one for all."""

from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mixedformula._numbers import number_text
from mixedformula._types import Bools, Floats, Ints
from mixedformula.formula.data.collation import collation_order
from mixedformula.formula.data.decimals import before_widening, is_narrow, shortest_decimals
from mixedformula.formula.data.instants import as_times


@dataclass(frozen=True, eq=False)
class Numbers:
    """A vector or matrix, with NaN for what is missing.

    Attributes
    ----------
    logical : bool
        Whether 0 and 1 stand for FALSE and TRUE.
    columns : tuple of str, optional
        What a matrix's columns add to its name; by default their numbers.
    exact : array, optional
        The integers that `values` came from, which may be too large for a double.
    counts : array, optional
        How often each value occurs, where a few stand for data that are not in memory.
    narrow : array, optional
        The float32 or float16 numbers that `values` came from.
    """

    values: Floats
    logical: bool = False
    columns: tuple[str, ...] | None = None
    exact: Any = None
    counts: Any = None
    narrow: Any = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def missing(self) -> Bools:
        """The rows that lack a value."""
        gaps = np.isnan(self.values)
        return gaps if gaps.ndim == 1 else np.asarray(gaps.any(axis=1))

    def take(self, rows: Ints) -> "Numbers":
        """Some rows."""
        exact = None if self.exact is None else self.exact[rows]
        narrow = None if self.narrow is None else self.narrow[rows]
        return replace(self, values=self.values[rows], exact=exact, narrow=narrow)

    @cached_property
    def as_decimals(self) -> "Numbers":
        """With a narrow float as the decimal that it stands for: 0.2, and not 0.20000000298."""
        return self if self.narrow is None else replace(self, values=shortest_decimals(self.narrow))


@dataclass(frozen=True, eq=False)
class Factor:
    """Codes into the data's own labels, with -1 for what is missing.

    Attributes
    ----------
    origin : {"factor", "text", "dates"}
        Whether the levels were declared, or only found in a column.
    contrasts : object, optional
        The coding that C() asked for.
    """

    codes: Ints
    labels: pd.Index
    ordered: bool = False
    origin: str = "factor"
    contrasts: Any = None

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def names(self) -> list[str]:
        """R's text for each level."""
        return label_names(self.labels)

    @property
    def missing(self) -> Bools:
        """The rows that lack a level."""
        return self.codes < 0

    def take(self, rows: Ints) -> "Factor":
        """Some rows."""
        return replace(self, codes=self.codes[rows])

    def recoded(self, places: Ints, labels: pd.Index) -> "Factor":
        """With each level moved to its place among new labels; -1 makes it missing."""
        return replace(self, codes=np.append(places, -1)[self.codes], labels=labels)

    def used(self) -> "Factor":
        """Without the levels that no row has."""
        seen = np.zeros(len(self.labels) + 1, dtype=bool)
        seen[self.codes] = True
        seen = seen[:-1]
        return (
            self
            if seen.all()
            else self.recoded(np.cumsum(seen, dtype=np.int64) - 1, self.labels[seen])
        )

    def extending(self, known: pd.Index) -> "Factor":
        """With `known` as its first levels, and any others after them."""
        own = self.used()
        places = match_labels(own.labels, known)
        new = places < 0
        places[new] = len(known) + np.arange(np.count_nonzero(new))
        labels = known.astype(object).append(own.labels[new].astype(object)) if new.any() else known
        return own.recoded(places, labels)


Value: TypeAlias = Numbers | Factor
_TRUTH = pd.Index([False, True])


def label_name(label: Any) -> str:
    """R's text for one label."""
    if isinstance(label, bool | np.bool_):
        return "TRUE" if label else "FALSE"
    if isinstance(label, float | np.floating):
        narrow = isinstance(label, np.float32 | np.float16)
        number = float(shortest_decimals(np.array([label]))[0] if narrow else label)
        return f"{number:.0f}" if 1e15 <= abs(number) < 1e22 else number_text(number)
    return str(label).removesuffix(" 00:00:00") if isinstance(label, pd.Timestamp) else str(label)


def label_names(labels: pd.Index) -> list[str]:
    """R's text for each label."""
    values = (shortest_decimals(labels.to_numpy()) if is_narrow(labels.dtype) else labels).tolist()
    return [label if type(label) is str else label_name(label) for label in values]


def _as_number(label: Any) -> Decimal | None:
    if isinstance(label, float):
        label = before_widening(label)
    try:
        number = Decimal(int(label) if isinstance(label, bool) else label_name(label))
    except InvalidOperation:
        return None
    return number if number.is_finite() else None


def match_labels(labels: pd.Index, known: pd.Index) -> Ints:
    """Each label's place among the known ones, or -1. 308, "308" and 308.0 are one label.

    So are one instant in two time zones, and a float32 and the double that was made from it.
    """
    if labels.dtype == known.dtype and known.is_unique:
        places = known.get_indexer(labels)
        if (places >= 0).all():
            return places
    by_name = {name: k for k, name in enumerate(label_names(known))}
    places = np.array([by_name.get(name, -1) for name in label_names(labels)], dtype=np.intp)
    if (places < 0).any() and (times := as_times([*known.tolist(), *labels.tolist()])):
        by_time = {time: k for k, time in enumerate(times[: len(known)]) if time is not None}
        matches = np.array([by_time.get(time, -1) for time in times[len(known) :]], dtype=np.intp)
        places = np.where(places < 0, matches, places)
    if (places < 0).any():
        by_value: dict[Decimal | None, list[tuple[int, Any]]] = {}
        for k, label in enumerate(known.tolist()):
            by_value.setdefault(_as_number(label), []).append((k, label))
        by_value.pop(None, None)
        for k, label in zip(
            np.flatnonzero(places < 0).tolist(), labels[places < 0].tolist(), strict=True
        ):
            equal = by_value.get(_as_number(label), [])
            # "007" and "7" are two labels, but the number 7 can stand for either.
            if len(equal) == 1 and not (isinstance(label, str) and isinstance(equal[0][1], str)):
                places[k] = equal[0][0]
    return places


def text_factor(codes: Ints, labels: pd.Index) -> Factor:
    """A factor from codes into distinct text, with its levels in R's order."""
    names = np.asarray(labels, dtype=object)
    order = collation_order(names.tolist())
    places = np.full(len(labels) + 1, -1, dtype=np.int64)
    places[order] = np.arange(len(labels))
    factor = Factor(places[codes], labels.take(order), origin="text")
    vars(factor)["names"] = names[order].tolist()  # known already, and slow to make again
    return factor


def from_names(names: list[str]) -> Factor:
    """A text vector."""
    return text_factor(*pd.Index(names, dtype=object).factorize())


def as_factor(value: Value) -> Factor:
    """Numbers become levels in increasing order."""
    if isinstance(value, Factor):
        return value
    if value.values.ndim > 1 and value.values.shape[1] > 1:
        raise TypeError("a matrix cannot be a factor; use a single column")
    values = value.values.ravel()
    if value.logical:
        return Factor(np.where(np.isnan(values), -1, values).astype(np.intp), _TRUTH)
    codes, uniques = pd.factorize(values if value.exact is None else value.exact, sort=True)
    if value.narrow is not None:
        uniques = shortest_decimals(uniques.astype(value.narrow.dtype))
    factor = Factor(codes, pd.Index(np.asarray(uniques).tolist() if len(uniques) else []))
    if value.exact is None and (np.diff(uniques) <= 1e-14 * np.abs(uniques[1:])).any():
        # As in R, numbers that print alike are one level: 0.1 + 0.2 is 0.3.
        places, _ = pd.factorize(np.array(factor.names, dtype=object))
        return factor.recoded(places, factor.labels[np.unique(places, return_index=True)[1]])
    return factor


def crossed(factors: list[Factor]) -> tuple[Ints, list[Ints]]:
    """Codes of the combinations that occur, the first factor slowest; and each one's parts."""
    codes = factors[0].codes.astype(np.int64)
    for factor in factors[1:]:
        present = (codes >= 0) & (factor.codes >= 0)
        keys = (codes * len(factor.labels) + factor.codes)[present]
        codes = np.full(len(codes), -1, dtype=np.int64)
        codes[present] = pd.factorize(keys, sort=True)[0]
    example = np.zeros(codes.max(initial=-1) + 2, dtype=np.intp)
    example[codes] = np.arange(len(codes))
    return codes, [factor.codes[example[:-1]] for factor in factors]


def joined_names(names: list[list[str]], parts: list[Ints], separator: str) -> list[str]:
    """The text of each combination of levels."""
    pieces = [[own[k] for k in part.tolist()] for own, part in zip(names, parts, strict=True)]
    return [separator.join(combination) for combination in zip(*pieces, strict=True)]
