"""Functions that make and change factors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixedformula.formula.contrasts import Leading, Treatment
from mixedformula.formula.data.values import (
    Factor,
    Numbers,
    Value,
    as_factor,
    joined_names,
    label_names,
    match_labels,
)
from mixedformula.formula.evaluation.bases import State, observed
from mixedformula.formula.evaluation.operators import (
    DATES_NEED_A_UNIT,
    UNNUMBERED,
    aligned,
    combinations,
    switch,
    vector,
    whole,
)

_NA = Numbers(np.array([np.nan]), logical=True)


def listed(value: Value) -> pd.Index:
    """The labels in a vector such as c("b", "a"), in its own order."""
    own = as_factor(value)
    return own.labels[own.codes[own.codes >= 0]]


def _declared(state: State, own: Factor) -> Factor:
    """A factor with the levels that it had when it was fitted."""
    own = own.extending(state["levels"]) if "levels" in state else own
    state.setdefault("levels", own.labels)
    return replace(own, origin="factor")


def _relabelled(own: Factor, labels: Value, count: int) -> Factor:
    """Rename the first `count` levels; those given one name merge."""
    names = label_names(listed(labels))
    if len(names) == 1 < count:
        names = [f"{names[0]}{k + 1}" for k in range(count)]
    if len(names) != count:
        raise ValueError(f"it has {count} levels but {len(names)} labels")
    places, merged = pd.factorize(np.array(names + own.names[count:], dtype=object))
    return own.recoded(places, pd.Index(merged.tolist()))


def factor(
    state: State,
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    exclude: Value | None = _NA,
    ordered: Value | None = None,
) -> Factor:
    """The levels that occur, or those that are given."""
    own = as_factor(x).used()
    if levels is not None:
        wanted = listed(levels)
        if not wanted.is_unique:
            raise ValueError(
                f"the level {label_names(wanted[wanted.duplicated()])[0]!r} is repeated"
            )
        own = own.recoded(match_labels(own.labels, wanted), wanted)
    if exclude is None:  # NULL: being missing is a level
        if own.missing.any():
            if "NA" in own.names:
                raise ValueError("it has both missing values and the label 'NA'; rename the label")
            codes = np.where(own.missing, len(own.labels), own.codes)
            own = replace(own, codes=codes, labels=pd.Index([*own.labels, "NA"], dtype=object))
    elif exclude is not _NA:
        kept = match_labels(own.labels, listed(exclude).unique()) < 0
        own = own.recoded(np.where(kept, np.cumsum(kept) - 1, -1), own.labels[kept])
    own = _declared(state, replace(own, ordered=switch("ordered", ordered, own.ordered)))
    return own if labels is None else _relabelled(own, labels, len(state["levels"]))


def as_declared(state: State, x: Value) -> Factor:
    """R's as.factor, which keeps a factor's unused levels."""
    return _declared(state, as_factor(x))


def ordered(
    state: State, x: Value, levels: Value | None = None, labels: Value | None = None
) -> Factor:
    """An ordered factor."""
    return replace(factor(state, x, levels, labels), ordered=True)


def as_numeric(state: State, x: Value) -> Value:
    """A factor's level numbers, or the numbers that text spells."""
    if isinstance(x, Numbers):
        return Numbers(vector(x))
    if x.origin == "dates":
        raise TypeError(f"the column {DATES_NEED_A_UNIT}")
    if x.origin == "text":
        numbers = pd.to_numeric(pd.Series(x.names, dtype=object), errors="coerce")
        return Numbers(np.append(numbers.to_numpy(float), np.nan)[x.codes])
    if x.origin == UNNUMBERED:
        raise ValueError("there are too many combinations to number; use interaction(drop = TRUE)")
    x = _declared(state, x)
    _refuse_new_levels(state, x)
    return Numbers(np.where(x.missing, np.nan, x.codes + 1.0))


def _refuse_new_levels(state: State, x: Factor) -> None:
    if len(x.labels) > state.setdefault("count", len(x.labels)):
        raise ValueError(f"the level {x.names[-1]!r} is new; use only levels that were fitted")


def relevel(state: State, x: Value, ref: Value) -> Factor:
    """Move one level, given by its label or its number, to the front."""
    if not isinstance(x, Factor):
        raise TypeError('it takes a factor, not numbers; write relevel(factor(x), ref = "level")')
    if x.ordered:
        raise TypeError(
            "an ordered factor has no reference level; "
            'write relevel(factor(x, ordered = FALSE), ref = "level")'
        )
    if isinstance(ref, Numbers):
        if len(ref) != 1 or ref.values.item() not in range(1, len(x.labels) + 1):
            raise ValueError(
                f"as in R, a number for ref is a position among the {len(x.labels)} levels; "
                f'put a level\'s name in quotes, as in ref = "{x.names[-1]}"'
            )
        first = int(ref.values.item()) - 1
    elif len(ref) != 1 or (first := int(match_labels(listed(ref), x.labels)[0])) < 0:
        raise ValueError(f"ref must be one of the levels: {', '.join(x.names[:12])}")
    order = np.r_[first, :first, first + 1 : len(x.labels)]
    return replace(x.recoded(np.argsort(order), x.labels[order]), origin="factor")


def interaction(
    state: State,
    *parts: Value,
    drop: Value | None = None,
    sep: Value | None = None,
    lex_order: Value | None = None,
) -> Factor:
    """The combinations of some factors, the first fastest."""
    if not parts:
        raise ValueError("it needs at least one factor")
    factors = [as_factor(part) for part in parts]
    codes = aligned(*(own.codes for own in factors))
    factors = [replace(own, codes=code) for own, code in zip(factors, codes, strict=True)]
    step = 1 if switch("lex.order", lex_order, False) else -1
    combined, pieces, origin = combinations(factors[::step], switch("drop", drop, False))
    separator = "." if sep is None else "".join(label_names(listed(sep)))
    labels = pd.Index(joined_names([own.names for own in factors], pieces[::step], separator))
    if not labels.is_unique:
        raise ValueError(
            f"two combinations are both {labels[labels.duplicated()][0]!r}; change sep"
        )
    return replace(
        _declared(state, Factor(combined, labels)), origin=state.setdefault("origin", origin)
    )


def cut(
    state: State,
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value | None = None,
    right: Value | None = None,
    dig_lab: Value | None = None,
    ordered_result: Value | None = None,
) -> Value:
    """Intervals between given breaks, or a number of equal ones."""
    values = vector(x)
    if not state:
        edges = np.sort(vector(breaks))
        if len(edges) == 1:
            low, high = observed(values).min(), observed(values).max()
            edges = np.linspace(low, high, whole("the number of intervals", breaks, 2) + 1)
            edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
            raise ValueError("the breaks must all differ")
        state["breaks"] = edges.tolist()
    edges = np.array(state["breaks"])
    closed_right, ends = (
        switch("right", right, True),
        switch("include.lowest", include_lowest, False),
    )
    codes = np.searchsorted(edges, values, side="left" if closed_right else "right") - 1
    codes[codes >= len(edges) - 1] = -1
    if ends:
        codes[values == edges[closed_right - 1]] = 0 if closed_right else len(edges) - 2
    if isinstance(labels, Numbers) and labels.logical:
        return Numbers(np.where(codes < 0, np.nan, codes + 1.0))
    digits = 3 if dig_lab is None else whole("dig.lab", dig_lab, 1, 17)
    names = _interval_names(edges, digits, closed_right, ends)
    result = Factor(codes, pd.Index(names), switch("ordered_result", ordered_result, False))
    return result if labels is None else _relabelled(result, labels, len(names))


def _interval_names(edges: np.ndarray, digits: int, closed_right: bool, ends: bool) -> list[str]:
    for shown in range(digits, 18):
        texts = [f"{edge + 0.0:.{shown}g}" for edge in edges]
        if len(set(texts)) == len(texts):
            break
    infinity = " Inf" if texts[0] == "-inf" else "Inf"  # R pads the two to one width
    texts = [{"inf": infinity, "-inf": "-Inf"}.get(text, text) for text in texts]
    opening, closing = "(]" if closed_right else "[)"
    names = [f"{opening}{texts[k]},{texts[k + 1]}{closing}" for k in range(len(texts) - 1)]
    if ends:
        names[closed_right - 1] = f"[{names[closed_right - 1][1:-1]}]"
    return names


def coded(
    state: State,
    object: Value,
    contr: str | Treatment | Leading | Numbers | None = None,
    how_many: Value | None = None,
    *,
    base: Value | None = None,
) -> Factor:
    """C(): a factor, with its own contrasts."""
    chosen: Any = contr
    if base is not None:
        if (contr.contrasts if isinstance(contr, Leading) else contr) not in (
            None,
            "contr.treatment",
        ):
            raise ValueError("base belongs to treatment contrasts")
        chosen = Treatment(whole("base", base, 1) - 1)
    if isinstance(contr, Numbers):
        chosen = pd.DataFrame(contr.values, columns=contr.columns)
    if how_many is not None or isinstance(contr, Numbers):
        chosen = Leading(chosen, None if how_many is None else whole("how.many", how_many, 1))
    return replace(as_declared(state, object), contrasts=chosen)


def dummy(state: State, f: Value, levelsToKeep: Value | None = None) -> Value:
    """Indicator columns for some levels; by default, for all but the first."""
    own = _declared(state, as_factor(f))
    _refuse_new_levels(state, own)
    kept = np.arange(1, len(own.labels))
    if isinstance(levelsToKeep, Numbers):
        if not np.isin(vector(levelsToKeep), [1, *kept + 1]).all():
            raise ValueError(
                f"as in R, a number is a position among the {len(own.labels)} levels; "
                "put a level's name in quotes"
            )
        kept = vector(levelsToKeep).astype(np.intp) - 1
    elif levelsToKeep is not None:
        kept = match_labels(listed(levelsToKeep), own.labels)
    if not len(kept) or (kept < 0).any():
        raise ValueError(f"it must keep some of the levels {', '.join(own.names[:12])}")
    columns = np.where(own.missing[:, None], np.nan, own.codes[:, None] == kept)
    return Numbers(columns, columns=tuple(own.names[k] for k in kept))
