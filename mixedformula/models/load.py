"""Opening a saved fit."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from mixedformula.errors import MixedFormulaError
from mixedformula.models.nonlinear.nlmer_fit import NlmerMod
from mixedformula.results.fit_without_rows import LmerModWithoutRows
from mixedformula.results.generalized_fit import GlmerMod
from mixedformula.results.linear_fit import LmerMod
from mixedformula.results.saving.reading import (
    read_fit,
)
from mixedformula.storage.files import file_path


def load(
    path: str | os.PathLike[str], *, functions: Mapping[str, Callable[..., Any]] | None = None
) -> Any:
    """Open a fit that was saved by its `save` method. No code in the file is run.

    Parameters
    ----------
    path : str or path
        The file.
    functions : dict, optional
        The functions that the fit was given, since a file holds only their names.

    Returns
    -------
    fit
        It does all that the original did.

    Raises
    ------
    DataError
        If the file is cut short, damaged or from a later release, or if the model does not have
        the saved criterion at the saved parameters.
    """
    if not isinstance(functions, Mapping | None):
        raise MixedFormulaError("functions must map names to callables, as in {'logit': logit}.")
    source = file_path(path)
    with open(source, "rb") as file:
        return read_fit(
            file, str(source), functions, (LmerMod, GlmerMod, NlmerMod, LmerModWithoutRows)
        )
