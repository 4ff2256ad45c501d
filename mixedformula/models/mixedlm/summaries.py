"""NumPy's summaries of a column in a `MixedLM` formula, which remember their fitted values.

Left to patsy, ``I(x - np.mean(x))`` would centre new rows at their own mean, and predict wrongly.
"""

import ast
from functools import cache
from typing import Any

import numpy as np

SUMMARIES = {"mean", "median", "std"}


def with_remembered_summaries(code: str) -> str:
    """Return checked code in which a call such as np.mean(x) goes to a function that remembers."""
    tree = ast.parse(code, mode="eval")
    changed = False
    for call in ast.walk(tree):
        match call:
            case ast.Call(ast.Attribute(ast.Name("np"), name)) if name in SUMMARIES:
                call.func = ast.Name(f"_remembered_{name}", ast.Load())
                changed = True
    return ast.unparse(tree) if changed else code


@cache
def remembering_functions() -> dict[str, Any]:
    """Return the functions that code from `with_remembered_summaries` calls, by their names."""
    return {f"_remembered_{name}": _remembering(getattr(np, name)) for name in SUMMARIES}


def _remembering(summary: Any) -> Any:
    """Return one of NumPy's summaries as a stateful transform of patsy's."""
    from patsy import stateful_transform

    class Transform:
        def memorize_chunk(self, *args: Any, **options: Any) -> None:
            self.fitted = summary(*args, **options)

        def memorize_finish(self) -> None:
            """Do nothing: the data come in one chunk, so the summary is already complete."""

        def transform(self, *args: Any, **options: Any) -> Any:
            # A summary across columns, such as np.mean([a, b], axis=0), has a value for each row.
            return self.fitted if np.size(self.fitted) == 1 else summary(*args, **options)

    return stateful_transform(Transform)
