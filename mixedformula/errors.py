"""The package's exceptions and warnings."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = os.path.dirname(__file__) + os.sep
_HELD: ContextVar["list[tuple[str, type[MixedFormulaWarning]]] | None"] = ContextVar(
    "held", default=None
)


class MixedFormulaError(ValueError):
    """Base of every error that the package raises about its input or a fit."""


class FormulaError(MixedFormulaError):
    """The formula cannot be read, or does not describe a mixed model."""


class DataError(MixedFormulaError):
    """The data cannot be used with the formula."""


class FitError(MixedFormulaError):
    """The model cannot be fitted."""


class MixedFormulaWarning(UserWarning):
    """Base of every warning that the package gives."""


class SingularFitWarning(MixedFormulaWarning):
    """A fitted covariance matrix is singular: a variance is 0, or a correlation is perfect."""


class ConvergenceWarning(MixedFormulaWarning):
    """The optimizer stopped where the criterion can still be lowered."""


class RankDeficiencyWarning(MixedFormulaWarning):
    """Columns of a model matrix are linear combinations of the others."""


class DataWarning(MixedFormulaWarning):
    """The data were used, but probably not as the user meant."""


@contextmanager
def quietly() -> Iterator[list[tuple[str, type[MixedFormulaWarning]]]]:
    """Hold back our own warnings, in a list; unlike `catch_warnings`, in this thread alone."""
    held: list[tuple[str, type[MixedFormulaWarning]]] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[MixedFormulaWarning]) -> None:
    """Give a warning that points at the user's line, however deep the call."""
    if (held := _HELD.get()) is not None:
        held.append((message, category))
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
