"""Formulas with one term less, for tests of single terms."""

from collections.abc import Sequence

from mixedformula.covariance import DEFAULT_STRUCTURE
from mixedformula.errors import FormulaError
from mixedformula.formula.syntax.bars import Bar
from mixedformula.formula.syntax.deparse import deparse
from mixedformula.formula.syntax.model_formula import Formula, parse_formula
from mixedformula.formula.syntax.terms import Terms
from mixedformula.formula.syntax.tree import Chain, Unary, joined
from mixedformula.formula.syntax.update import update_formula


def droppable(terms: Terms) -> list[int]:
    """Return the positions of the terms that no higher-order term contains."""
    sets = [frozenset(term) for term in terms.terms]
    return [k for k, term in enumerate(sets) if not any(term < other for other in sets)]


def in_scope(terms: Terms, scope: str | Sequence[str] | None) -> list[int]:
    """Return the positions of the terms that `scope` names, or by default of the droppable ones.

    `scope` is a term, a list of terms, or a formula such as "~ a + b", where "~ ." is every term.
    """
    if scope is None:
        return droppable(terms)
    texts = [scope] if isinstance(scope, str) else scope
    if not (isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)):
        raise FormulaError("scope must be a list of terms, or a formula such as '~ a + b'.")
    positions = {frozenset(term): k for k, term in enumerate(terms.terms)}
    written_terms = [term_text(terms, k) for k in range(len(terms.terms))]
    every_term = parse_formula(f"0 ~ {' + '.join(['1', *written_terms])}")
    chosen: list[int] = []
    for text in texts:
        named = parse_formula(update_formula(every_term, text if "~" in text else f"~ {text}"))
        if named.bars:
            raise FormulaError("scope takes fixed terms. ranova() tests the random ones.")
        for term, label in zip(named.fixed.terms, named.fixed.labels, strict=True):
            if frozenset(term) not in positions:
                raise FormulaError(
                    f"scope names {label}, which is not a fixed term of the model. "
                    f"The terms are: {', '.join(terms.labels) or 'none'}."
                )
            chosen.append(positions[frozenset(term)])
    if not chosen:
        raise FormulaError("scope names no term. Name one, or leave scope out.")
    return list(dict.fromkeys(chosen))


def term_text(terms: Terms, k: int) -> str:
    """Return the text of term k, with the parentheses that its variables need in a sum."""
    return ":".join(
        f"({text})" if isinstance(terms.variables[text], Chain | Unary) else text
        for text in terms.terms[k]
    )


def with_bars(formula: Formula, bars: Sequence[str]) -> str:
    """Return a formula's text with its random-effects terms replaced by `bars`."""
    fixed = formula.fixed
    parts = [*(term_text(fixed, k) for k in range(len(fixed.terms))), *fixed.offsets, *bars]
    text = f"{formula.response} ~ {' + '.join(parts) or '1'}{'' if fixed.intercept else ' - 1'}"
    return update_formula(parse_formula(text), ". ~ .")


def reductions(bar: Bar) -> dict[str, str | None]:
    """Return the ways to simplify a random-effects term by one effect, as lmerTest's ranova does.

    Each key is lmerTest's name for a change. Its value is the text of the simpler term, or None if
    nothing of the term is left.
    """
    effects = bar.effects
    if not effects.terms:
        return {bar.text: None}
    group = deparse(joined(":", list(bar.factors)))
    simpler: dict[str, str | None] = {}
    for k in droppable(effects):
        kept = [term_text(effects, j) for j in range(len(effects.terms)) if j != k]
        left = " + ".join(kept if effects.intercept else ["0", *kept])
        if not kept:
            text = f"(1 | {group})"
        elif bar.structure == DEFAULT_STRUCTURE:
            text = f"({left} | {group})"
        elif not bar.structure_class.takes_hom:
            text = f"{bar.structure}({left} | {group})"
        else:
            text = f"{bar.structure}({left} | {group}, hom = {str(bar.hom).upper()})"
        simpler[f"{effects.labels[k]} in {bar.text}"] = text
    return simpler


def text_with_options(bar: Bar) -> str:
    """Return a random-effects term's text, with `hom` written out where it is not the default."""
    if bar.hom == bar.structure_class.default_hom:
        return bar.text
    return f"{bar.text[:-1]}, hom = {str(bar.hom).upper()})"
