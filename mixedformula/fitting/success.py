"""Which level of a text or factor response a binomial model counts as success."""

import json

from mixedformula.errors import DataWarning, warn
from mixedformula.formula import Design
from mixedformula.formula.syntax.tree import FunctionCall, Text


def success_notes(design: Design) -> tuple[str, ...]:
    """The line under a printed fit, if its response has levels."""
    if design.response_levels is None:
        return ()
    first, *others = design.response_levels
    success = repr(others[0]) if len(others) == 1 else "every other level"
    meaning = f"{first!r} is failure and {success} is success"
    return (f"fit warnings: in the response {design.formula.response}, {meaning}",)


def _label_of_true(design: Design) -> str | None:
    """For the response ifelse(test, "yes", "no"), the label that its writer means as success."""
    match design.formula.left:
        case FunctionCall(
            function="ifelse", operands=(_, Text(label), _), keywords=(None, None, None)
        ):
            return label
    return None


def warn_of_text_response(design: Design) -> None:
    """Warn that the alphabet chose the success. More than two levels have their own warning."""
    levels, name = design.response_levels or (), design.formula.response
    if design.response_is_text and len(levels) == 2 and levels[1] != _label_of_true(design):
        failure, success = (f"I({name} == {json.dumps(x, ensure_ascii=False)})" for x in levels)
        warn(
            f"The response {name} is text, so the model is for the probability of {levels[1]!r}, "
            f"which comes after {levels[0]!r} in the alphabet. To say which is success, write the "
            f"response as {success} or {failure}.",
            DataWarning,
        )
