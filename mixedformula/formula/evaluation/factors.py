"""The functions of a formula that make and change factors: factor(), cut(), C() and others."""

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
    logical_flag,
    vector,
    whole_number,
)

# The default of factor()'s `exclude`, as in R. None stands for NULL.
_NA = Numbers(np.array([np.nan]), logical=True)


def labels_in(value: Value) -> pd.Index:
    """Return the labels in a vector such as c("b", "a"), in the order written and without NA."""
    vector_factor = as_factor(value)
    return vector_factor.labels[vector_factor.codes[vector_factor.codes >= 0]]


def _declared(state: State, x: Factor) -> Factor:
    """Return a factor with declared levels, which `state` records in a fit and restores later."""
    x = x.extending(state["levels"]) if "levels" in state else x
    state.setdefault("levels", x.labels)
    return replace(x, origin="factor")


def _relabelled(x: Factor, labels: Value, count: int) -> Factor:
    """Return a factor with its first `count` levels renamed; levels given one name are merged.

    As in R, a single label for several levels is numbered: "a" gives a1, a2 and so on.
    """
    names = label_names(labels_in(labels))
    if len(names) == 1 and count > 1:
        names = [f"{names[0]}{k + 1}" for k in range(count)]
    if len(names) != count:
        raise ValueError(f"it has {count} levels but {len(names)} labels")
    places, merged = pd.factorize(np.array(names + x.names[count:], dtype=object))
    return x.recoded(places, pd.Index(merged.tolist()))


def factor(
    state: State,
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    exclude: Value | None = _NA,
    ordered: Value | None = None,
) -> Factor:
    """Return x as a factor with the `levels` given, or else those that occur, as R does."""
    result = as_factor(x).used()
    if levels is not None:
        wanted = labels_in(levels)
        if not wanted.is_unique:
            raise ValueError(
                f"the level {label_names(wanted[wanted.duplicated()])[0]!r} is repeated"
            )
        result = result.recoded(match_labels(result.labels, wanted), wanted)
    if exclude is None:  # NULL: being missing is a level
        if result.missing.any():
            if "NA" in result.names:
                raise ValueError("it has both missing values and the label 'NA'; rename the label")
            codes = np.where(result.missing, len(result.labels), result.codes)
            result = replace(
                result, codes=codes, labels=pd.Index([*result.labels, "NA"], dtype=object)
            )
    elif exclude is not _NA:
        kept = match_labels(result.labels, labels_in(exclude).unique()) < 0
        result = result.recoded(np.where(kept, np.cumsum(kept) - 1, -1), result.labels[kept])
    result = _declared(
        state, replace(result, ordered=logical_flag("ordered", ordered, result.ordered))
    )
    return result if labels is None else _relabelled(result, labels, len(state["levels"]))


def as_declared(state: State, x: Value) -> Factor:
    """Return x as a factor and keep any unused levels, as R's as.factor() does."""
    return _declared(state, as_factor(x))


def ordered(
    state: State, x: Value, levels: Value | None = None, labels: Value | None = None
) -> Factor:
    """Return x as an ordered factor, as R's ordered() does."""
    return replace(factor(state, x, levels, labels), ordered=True)


def as_numeric(state: State, x: Value) -> Value:
    """Return a factor's level numbers, counted from 1, or the numbers that text spells."""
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
    """Raise ValueError if a factor has more levels than it had in the fit."""
    if len(x.labels) > state.setdefault("count", len(x.labels)):
        raise ValueError(f"the level {x.names[-1]!r} is new; use only levels that were fitted")


def relevel(state: State, x: Value, ref: Value) -> Factor:
    """Return a factor with the level `ref`, given by its label or its position, moved first."""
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
    elif len(ref) != 1 or (first := int(match_labels(labels_in(ref), x.labels)[0])) < 0:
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
    """Return the factor of all combinations of some factors, with the first varying fastest."""
    if not parts:
        raise ValueError("it needs at least one factor")
    factors = [as_factor(part) for part in parts]
    codes = aligned(*(part.codes for part in factors))
    factors = [replace(part, codes=code) for part, code in zip(factors, codes, strict=True)]
    direction = 1 if logical_flag("lex.order", lex_order, False) else -1
    combined, pieces, origin = combinations(factors[::direction], logical_flag("drop", drop, False))
    separator = "." if sep is None else "".join(label_names(labels_in(sep)))
    labels = pd.Index(
        joined_names([part.names for part in factors], pieces[::direction], separator)
    )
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
    """Return the interval in which each number lies, as R's cut() does.

    `breaks` is either the intervals' ends or a number of equal intervals. The ends are kept in
    `state`, so that new data get the same intervals.
    """
    values = vector(x)
    if not state:
        edges = np.sort(vector(breaks))
        if len(edges) == 1:
            low, high = observed(values).min(), observed(values).max()
            edges = np.linspace(low, high, whole_number("the number of intervals", breaks, 2) + 1)
            edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
            raise ValueError("the breaks must all differ")
        state["breaks"] = edges.tolist()
    edges = np.array(state["breaks"])
    closed_right = logical_flag("right", right, True)
    includes_end = logical_flag("include.lowest", include_lowest, False)
    codes = np.searchsorted(edges, values, side="left" if closed_right else "right") - 1
    codes[codes >= len(edges) - 1] = -1
    if includes_end and closed_right:
        codes[values == edges[0]] = 0
    elif includes_end:
        codes[values == edges[-1]] = len(edges) - 2
    if isinstance(labels, Numbers) and labels.logical:
        return Numbers(np.where(codes < 0, np.nan, codes + 1.0))
    digits = 3 if dig_lab is None else whole_number("dig.lab", dig_lab, 1, 17)
    names = _interval_names(edges, digits, closed_right, includes_end)
    result = Factor(codes, pd.Index(names), logical_flag("ordered_result", ordered_result, False))
    return result if labels is None else _relabelled(result, labels, len(names))


def _interval_names(
    edges: np.ndarray, digits: int, closed_right: bool, includes_end: bool
) -> list[str]:
    """Return R's names for intervals, such as (0,1], with enough digits to tell the ends apart."""
    for shown in range(digits, 18):
        texts = [f"{edge + 0.0:.{shown}g}" for edge in edges]  # adding zero turns -0.0 into 0.0
        if len(set(texts)) == len(texts):
            break
    infinity = " Inf" if texts[0] == "-inf" else "Inf"  # R pads the two to one width
    texts = [{"inf": infinity, "-inf": "-Inf"}.get(text, text) for text in texts]
    opening, closing = "(]" if closed_right else "[)"
    names = [f"{opening}{texts[k]},{texts[k + 1]}{closing}" for k in range(len(texts) - 1)]
    if includes_end:
        outermost = 0 if closed_right else -1
        names[outermost] = f"[{names[outermost][1:-1]}]"
    return names


def coded(
    state: State,
    object: Value,
    contr: str | Treatment | Leading | Numbers | None = None,
    how_many: Value | None = None,
    *,
    base: Value | None = None,
) -> Factor:
    """Return a factor that carries the contrasts `contr`, as R's C() does."""
    chosen: Any = contr
    if base is not None:
        named = contr.contrasts if isinstance(contr, Leading) else contr
        if named not in (None, "contr.treatment"):
            raise ValueError("base belongs to treatment contrasts")
        chosen = Treatment(whole_number("base", base, 1) - 1)
    if isinstance(contr, Numbers):
        chosen = pd.DataFrame(contr.values, columns=contr.columns)
    if how_many is not None or isinstance(contr, Numbers):
        chosen = Leading(
            chosen, None if how_many is None else whole_number("how.many", how_many, 1)
        )
    return replace(as_declared(state, object), contrasts=chosen)


def dummy(state: State, f: Value, levelsToKeep: Value | None = None) -> Value:
    """Return indicator columns for some levels, by default all but the first, as lme4's dummy()."""
    declared = _declared(state, as_factor(f))
    _refuse_new_levels(state, declared)
    kept = np.arange(1, len(declared.labels))
    if isinstance(levelsToKeep, Numbers):
        if not np.isin(vector(levelsToKeep), [1, *kept + 1]).all():
            raise ValueError(
                f"as in R, a number is a position among the {len(declared.labels)} levels; "
                "put a level's name in quotes"
            )
        kept = vector(levelsToKeep).astype(np.intp) - 1
    elif levelsToKeep is not None:
        kept = match_labels(labels_in(levelsToKeep), declared.labels)
    if not len(kept) or (kept < 0).any():
        raise ValueError(f"it must keep some of the levels {', '.join(declared.names[:12])}")
    columns = np.where(declared.missing[:, None], np.nan, declared.codes[:, None] == kept)
    return Numbers(columns, columns=tuple(declared.names[k] for k in kept))
