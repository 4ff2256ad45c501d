"""Formulas with one term less, for tests of single terms."""

from collections.abc import Sequence

from mixedformula.formula.syntax.bars import Bar
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.model_formula import Formula, parse_formula
from mixedformula.formula.syntax.terms import Terms
from mixedformula.formula.syntax.tree import Chain, Unary, joined
from mixedformula.formula.syntax.update import update_formula


def droppable(terms: Terms) -> list[int]:
    """The positions of the terms that are part of no other."""
    sets = [frozenset(term) for term in terms.terms]
    return [k for k, own in enumerate(sets) if not any(own < other for other in sets)]


def term_text(terms: Terms, k: int) -> str:
    """A term as it must be written in a sum."""
    return ":".join(
        f"({text})" if isinstance(terms.variables[text], Chain | Unary) else text
        for text in terms.terms[k]
    )


def with_bars(formula: Formula, bars: Sequence[str]) -> str:
    """The formula with these random-effects terms in place of its own."""
    fixed = formula.fixed
    parts = [*(term_text(fixed, k) for k in range(len(fixed.terms))), *fixed.offsets, *bars]
    text = f"{formula.response} ~ {' + '.join(parts)}{'' if fixed.intercept else ' - 1'}"
    return update_formula(parse_formula(text), ". ~ .")


def reductions(bar: Bar) -> dict[str, str | None]:
    """What a random term becomes, or None for nothing, under lmerTest's name for each change."""
    effects, found = bar.effects, {}
    if not effects.terms:
        return {bar.text: None}
    group = deparse(joined(":", list(bar.factors)))
    for k in droppable(effects):
        kept = [term_text(effects, j) for j in range(len(effects.terms)) if j != k]
        text = f"{' + '.join(['0'] * (not effects.intercept) + kept) if kept else '1'} | {group}"
        plain = bar.structure == "us" or not kept
        text = f"({text})" if plain else f"{bar.structure}({text}, hom = {str(bar.hom).upper()})"
        found[f"{effects.labels[k]} in {bar.text}"] = text
    return dict(found)


def written(bar: Bar) -> str:
    """A bar's text with all of its options."""
    if bar.structure == "us" or bar.hom == (bar.structure == "ar1"):
        return bar.text
    return f"{bar.text[:-1]}, hom = {str(bar.hom).upper()})"
