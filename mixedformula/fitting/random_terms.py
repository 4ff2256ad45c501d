"""A design's random terms in the form that the engine takes."""

from mixedformula._types import Floats
from mixedformula.covariance import make_structure
from mixedformula.engine.effects import EngineTerm, RandomMatrix, TermLayout
from mixedformula.fitting.checks import warn_of_collinear
from mixedformula.formula import Design
from mixedformula.formula.row_values import offset_or_zero, term_contribution


def engine_terms(design: Design) -> list[EngineTerm]:
    """The random terms in the engine's form."""
    return [
        EngineTerm(
            t.group.name,
            t.group.codes,
            t.group.n_levels,
            t.values,
            make_structure(t.bar.structure, len(t.columns), t.bar.hom),
        )
        for t in design.terms
    ]


def engine_effects(design: Design, terms: TermLayout) -> RandomMatrix:
    """Z on a fit's whitened scale."""
    return RandomMatrix(terms, engine_terms(design))


def linear_predictor(design: Design, beta: Floats, effects: list[Floats]) -> Floats:
    """X beta + Z b, with the offset."""
    total = design.X @ beta + offset_or_zero(design.offset)
    for term, own in zip(design.terms, effects, strict=True):
        total += term_contribution(term.values, own, term.group.codes)
    return total


def random_effects(design: Design, weights: Floats | None) -> tuple[TermLayout, RandomMatrix]:
    """Z for the engine, whitened under `weights`."""
    own = engine_terms(design)
    terms = TermLayout(own, weights)
    for k in terms.collinear:
        warn_of_collinear(design.terms[k])
    return terms, RandomMatrix(terms, own)
