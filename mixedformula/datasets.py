"""Classic data sets for mixed models, with R's names, columns and level order."""

import json
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import pandas as pd

from mixedformula.errors import DataError

__all__ = ["load", "names"]


def _folder() -> Path:
    # A wheel has the files inside the package; a checkout has them beside it.
    package = Path(__file__).parent
    return package / "_data" if (package / "_data").is_dir() else package.parent / "datasets"


def _schema() -> dict[str, dict[str, Any]]:
    return json.loads((_folder() / "schema.json").read_text(encoding="utf-8"))


def names() -> list[str]:
    """Return the names that `load` takes."""
    return list(_schema())


def load(name: str) -> pd.DataFrame:
    """Load a data set.

    Parameters
    ----------
    name : str
        One of `names`, such as ``"sleepstudy"``.

    Returns
    -------
    DataFrame
        A new frame. Factors are Categoricals, and ``attrs["name"]`` is what a summary prints.
    """
    schema = _schema()
    if not isinstance(name, str) or name not in schema:
        folded = {known.lower(): known for known in schema}
        near = [
            f" Did you mean {folded[k]!r}?" for k in get_close_matches(str(name).lower(), folded, 1)
        ]
        raise DataError(
            f"There is no data set {name!r}.{''.join(near)} There are {', '.join(schema)}."
        )
    dtypes = {
        column: own if isinstance(own, str) else pd.CategoricalDtype(own["levels"], own["ordered"])
        for column, own in schema[name].items()
    }
    # Through text, since Python's own conversion to float is exact and pandas 2's is not.
    frame = pd.read_csv(_folder() / f"{name}.csv", dtype=object).astype(dtypes)
    frame.attrs["name"] = name
    return frame
