"""A `MixedLM`'s arguments, checked and named as statsmodels names them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedformula._arguments import option
from mixedformula._types import Bools, Floats, Ints
from mixedformula.errors import DataError
from mixedformula.formula.data import as_column, float_array
from mixedformula.formula.matrix import independent_columns


@dataclass(frozen=True)
class VCSpec:
    """The designs of variance components, as statsmodels takes them.

    Parameters
    ----------
    names : list of str
        The components.
    colnames : list of list of list of str
        For each component and each group, in sorted order, the names of its columns.
    mats : list of list of array
        The same for the matrices, dense or sparse, which have the group's rows.
    """

    names: Sequence[str]
    colnames: Sequence[Sequence[Sequence[str]]]
    mats: Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Component:
    """One variance: a column of `matrix` for each of its effects, which come group by group."""

    name: str
    matrix: sparse.csr_array
    owners: Ints
    labels: Sequence[str]


@dataclass(frozen=True)
class Arrays:
    """The rows in use. `index` is theirs if the data came in pandas, and `codes` their groups.

    `random_labels` are the `random_names` in results, and `written` is a formula's fixed part.
    """

    y: Floats
    X: Floats
    random: Floats
    codes: Ints
    groups: pd.Index
    components: list[Component]
    index: pd.Index | None
    response: str
    group: str
    fixed_names: list[str]
    random_names: list[str]
    random_labels: list[str]
    written: tuple[str, pd.DataFrame] | None = None

    def __post_init__(self) -> None:
        kept = independent_columns(self.X)
        for j in sorted(set(range(self.X.shape[1])) - set(kept))[:1]:
            raise DataError(
                f"The column {self.fixed_names[j]} of exog is a combination of those before it. "
                "Remove it."
            )
        if not (self.random_names or self.components):
            raise DataError("The model has no random effects. Give exog_re a column.")
        for component in self.components:
            if not component.matrix.count_nonzero():
                raise DataError(
                    f"The component {component.name} of exog_vc is all zero. Remove it."
                )

    @property
    def variance_names(self) -> list[str]:
        """The names of the packed variance parameters."""
        own = self.random_names
        pairs = zip(*np.tril_indices(len(own)), strict=True)
        names = [f"{own[i]} Var" if i == j else f"{own[j]} x {own[i]} Cov" for i, j in pairs]
        return names + [f"{component.name} Var" for component in self.components]


def group_labels(groups: Any, rows: int) -> pd.Series:
    """Each row's group."""
    labels = as_column(groups)
    if labels is None or len(labels) != rows:
        raise DataError(f"groups must have a label for each of the {rows} rows.")
    labels = labels.reset_index(drop=True)
    return labels.astype(object) if labels.dtype == "category" else labels


def coded(labels: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes into the sorted labels, with -1 for a missing one."""
    codes, uniques = labels.factorize(sort=True)
    return codes, pd.Index(uniques.tolist(), tupleize_cols=False)


def complete_rows(gaps: Mapping[str, Bools], missing: Any) -> Bools:
    """The rows to use, from those that each argument lacks."""
    for name, own in gaps.items():
        if option("missing", missing, ("none", "drop", "raise")) != "drop" and own.any():
            raise DataError(
                f"{name} has NaN in {own.sum()} of its rows. Pass missing='drop' to leave them out."
            )
    complete = ~np.any(list(gaps.values()), axis=0)
    if not complete.any():
        raise DataError(f"No row has all of {', '.join(gaps)}. Check for missing values.")
    return complete


def gaps_in(name: str, values: Any) -> Bools:
    """The rows that have NaN; an infinite value is an error."""
    if np.isinf(values.data if sparse.issparse(values) else values).any():
        raise DataError(f"{name} has infinite values. Remove those rows.")
    return np.isnan(values @ np.zeros(values.shape[1]))


def from_blocks(
    name: str, blocks: Sequence[Any], labels: Sequence[Any], rows: Sequence[Ints], n: int
) -> Component:
    """A component from each group's own matrix and its rows."""
    pieces, start = [], 0
    for block, names, own in zip(blocks, labels, rows, strict=True):
        if block.shape != (len(own), len(names)):
            raise DataError(
                f"In exog_vc, a matrix of {name} has shape {block.shape}, but its group has "
                f"{len(own)} rows and {len(names)} column names."
            )
        i, j, values = (
            sparse.find(block) if sparse.issparse(block) else (*block.nonzero(), block[block != 0])
        )
        pieces.append((own[i], j + start, values))
        start += block.shape[1]
    i, j, values = map(np.concatenate, zip(*pieces, strict=True))
    owners = np.repeat(np.arange(len(blocks)), [len(names) for names in labels])
    every = [str(label) for names in labels for label in names]
    return Component(name, sparse.csr_array((values, (i, j)), shape=(n, start)), owners, every)


def rows_by_group(codes: Ints) -> list[Ints]:
    """In the rows' own order; those with no group are left out."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes + 1))[:-1])[1:]


def _matrix(name: str, given: Any, keep_sparse: bool = False) -> Any:
    values = float_array(name, given, None, keep_sparse)
    return values[:, None] if values.ndim == 1 else float_array(name, values, 2, keep_sparse)


def _components(given: Any, codes: Ints, groups: pd.Index) -> list[Component]:
    if isinstance(given, Mapping):
        for name, own in given.items():
            if not isinstance(own, Mapping) or not set(own) <= set(groups):
                raise DataError(f"exog_vc[{name!r}] must map labels in groups to their matrices.")
        rows, names = rows_by_group(codes), sorted(given)
        empty = [np.empty((len(own), 0)) for own in rows]
        mats = [[given[k].get(g, e) for g, e in zip(groups, empty, strict=True)] for k in names]
        given = VCSpec(names, [], mats)
    if not all(hasattr(given, part) for part in ("names", "colnames", "mats")):
        raise DataError("exog_vc must be a VCSpec, or a dict of dicts of matrices by group.")
    if len(given.mats) != len(given.names) or len(given.colnames) not in (0, len(given.names)):
        raise DataError("exog_vc must have as many names as lists of matrices and of column names.")
    found = []
    for k, (name, mats) in enumerate(zip(given.names, given.mats, strict=True)):
        blocks = [_matrix("exog_vc", own, keep_sparse=True) for own in mats]
        labels = given.colnames[k] if len(given.colnames) else [range(b.shape[1]) for b in blocks]
        if not len(blocks) == len(labels) == len(groups):
            raise DataError(
                f"exog_vc must have a matrix of {name} for each of {len(groups)} groups."
            )
        found.append(from_blocks(str(name), blocks, labels, rows_by_group(codes), len(codes)))
    return found


def _names(given: Any, default: list[str]) -> list[str]:
    if isinstance(given, pd.DataFrame):
        return [str(name) for name in given.columns]
    named = isinstance(given, pd.Series) and given.name is not None
    return [str(given.name)] if named else default


def _default_names(X: Floats) -> list[str]:
    names = [f"x{j + 1}" for j in range(X.shape[1])]
    for j in np.flatnonzero(np.ptp(X, axis=0) == 0)[:1]:
        names = [*names[:j], "const", *names[j:-1]]
    return names


def from_arguments(
    endog: Any, exog: Any, groups: Any, exog_re: Any, exog_vc: Any, missing: Any
) -> Arrays:
    """Check the arguments of `MixedLM`."""
    given = {"endog": endog, "exog": exog, "exog_re": exog_re}
    parts = {name: _matrix(name, own) for name, own in given.items() if own is not None}
    if "endog" not in parts or parts["endog"].shape[1] != 1 or not (rows := len(parts["endog"])):
        raise DataError("endog must be one column of numbers.")
    parts.setdefault("exog", np.empty((rows, 0)))
    parts.setdefault("exog_re", np.ones((rows, int(exog_vc is None))))
    for name, own in parts.items():
        if len(own) != rows:
            raise DataError(f"{name} has {len(own)} rows, but endog has {rows}.")
    indexes = {k: v.index for k, v in given.items() if isinstance(v, pd.Series | pd.DataFrame)}
    for name, index in indexes.items():
        if not index.equals(next(iter(indexes.values()))):
            raise DataError(
                f"The index of {name} is not that of {next(iter(indexes))}. Align them."
            )
    codes, labels = coded(group_labels(groups, rows))
    components = [] if exog_vc is None else _components(exog_vc, codes, labels)
    gaps = {name: gaps_in(name, own) for name, own in parts.items()} | {"groups": codes < 0}
    gaps |= {f"exog_vc[{c.name!r}]": gaps_in("exog_vc", c.matrix) for c in components}
    kept = np.flatnonzero(complete_rows(gaps, missing))
    used, codes = np.unique(codes[kept], return_inverse=True)
    X, width = parts["exog"][kept], parts["exog_re"].shape[1]
    default = ["Group"] * width if exog_re is None else [f"x_re{j + 1}" for j in range(width)]
    index = indexes.get("endog", indexes.get("exog"))
    return Arrays(
        y=parts["endog"][kept, 0],
        X=X,
        random=parts["exog_re"][kept],
        codes=codes,
        groups=labels[used],
        components=[_on_rows(own, kept, used) for own in components],
        index=None if index is None else index[kept],
        response=_names(endog, ["y"])[0],
        group="Group",
        fixed_names=_names(exog, _default_names(X)),
        random_names=_names(exog_re, default),
        random_labels=["Group Var"] * width if exog_re is None else _names(exog_re, default),
    )


def _on_rows(component: Component, rows: Ints, groups: Ints) -> Component:
    columns = np.flatnonzero(np.isin(component.owners, groups))
    labels = [component.labels[j] for j in columns.tolist()]
    owners = np.searchsorted(groups, component.owners[columns])
    return Component(component.name, component.matrix[rows][:, columns], owners, labels)
