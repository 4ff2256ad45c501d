"""What must be known of a residual structure in order to lay out other rows for its model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mixedformula._types import Floats, Ints
from mixedformula.formula.data.rows import check_finite
from mixedformula.formula.data.values import Factor, Value
from mixedformula.formula.grouping import Grouping
from mixedformula.formula.syntax.tree import Node


@dataclass(frozen=True, eq=False)
class ResidualLayout:
    """The variables and groups of a fit's residual structures; by default there are none.

    Attributes
    ----------
    variables : dict
        Every expression that the structures name, by its text.
    predictors : tuple of Node
        The expressions on which a correlation or a variance depends: times, covariates and strata.
    groups : Grouping or None
        The groups within which the fitted rows are correlated, unless all the rows are one group.
    group_variables : tuple of Node
        The expressions whose combinations are those groups.
    places : ndarray of shape (n, dimensions), or None
        Each fitted row's time, visit or location, if the correlation depends on a named one.
    """

    variables: Mapping[str, Node] = field(default_factory=dict)
    predictors: tuple[Node, ...] = ()
    groups: Grouping | None = None
    group_variables: tuple[Node, ...] = ()
    places: Floats | None = None


NO_RESIDUAL_STRUCTURE = ResidualLayout()


def values_in_rows(values: Mapping[str, Value], rows: Ints) -> dict[str, Value]:
    """Return variables in the rows at some positions, and raise DataError for an infinite number.

    A factor keeps only the levels that occur in those rows.
    """
    taken: dict[str, Value] = {}
    for text, whole in values.items():
        value = whole.take(rows)
        if isinstance(value, Factor):
            value = value.used()
        else:
            check_finite(text, value.values, new=True)
        taken[text] = value
    return taken
