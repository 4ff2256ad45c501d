"""A design that keeps a digest of its rows in place of the rows.

Its attributes with a value for each row are absent, and reading one is an error that says so.
Whatever needs the rows is thus refused, and can never be computed from the wrong ones.
"""

from dataclasses import dataclass, fields
from typing import Any, ClassVar, NoReturn, Self

from mixedformula._types import Floats
from mixedformula.errors import MixedFormulaError
from mixedformula.formula.design import Design, RandomTerm
from mixedformula.formula.grouping import Grouping


class RowsNeededError(MixedFormulaError):
    """A fit that holds only sums was asked for something that needs its rows."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "This needs the rows in memory, and a fit to a Dask frame or to overlapping variance "
            "components keeps only their sums. Fit a pandas DataFrame, such as a sample of the "
            "groups, to use it."
        )


class WithoutRows:
    """A copy of a frozen dataclass without the fields in `per_row`."""

    per_row: ClassVar[frozenset[str]]

    @classmethod
    def like(cls, whole: Any, **changes: Any) -> Self:
        """Copy the other fields."""
        names = (field.name for field in fields(whole) if field.name not in cls.per_row)
        own = object.__new__(cls)
        vars(own).update({name: getattr(whole, name) for name in names} | changes)
        return own

    def __getattr__(self, name: str) -> NoReturn:
        raise RowsNeededError if name in self.per_row else AttributeError(name)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"


class _Grouping(WithoutRows, Grouping):
    per_row = frozenset({"codes"})


class _Term(WithoutRows, RandomTerm):
    per_row = frozenset({"values"})


@dataclass(frozen=True)
class Digest:
    """What tests and means need of the rows. A triangle has its columns' own cross-products.

    Attributes
    ----------
    rows, missing, zero_weight : int
        The rows that were used, and those dropped for each reason.
    fixed : ndarray
        The unweighted triangle of a column of ones, X with its aliased columns, and then, if
        there are factors, X with a column for every level.
    random : ndarray
        That of the random terms' columns.
    means : dict
        Those of the numeric columns in the fixed part.
    offset_means : tuple of float
        That of the argument, and of the whole offset.
    fingerprint : object, optional
        For a Dask frame, what any later pass over its rows must match. It is not saved.
    """

    rows: int
    missing: int
    zero_weight: int
    fixed: Floats
    random: Floats
    means: dict[str, float]
    offset_means: tuple[float, float]
    fingerprint: Any = None


class DesignWithoutRows(WithoutRows, Design):
    """It has a `digest`, and a `sample`: the same design on a few rows that have every level."""

    per_row = frozenset({"X", "y", "weights", "offset", "rows", "missing_rows", "excluded"})
    digest: Digest
    sample: Design
    is_weighted = False

    @classmethod
    def of(cls, design: Design, **more: Any) -> "DesignWithoutRows":
        """A design without its rows, and with other attributes."""
        groups = {term.group.name: _Grouping.like(term.group) for term in design.terms}
        terms = tuple(_Term.like(term, group=groups[term.group.name]) for term in design.terms)
        return cls.like(design, terms=terms, is_weighted=design.is_weighted, **more)

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self.digest.rows

    @property
    def n_missing(self) -> int:
        """The number dropped for missing values."""
        return self.digest.missing

    @property
    def offset_mean(self) -> float:
        """That of the whole offset."""
        return self.digest.offset_means[1]
