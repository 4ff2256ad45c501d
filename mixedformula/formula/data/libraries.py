"""Tell which library an object belongs to, without importing that library."""

from typing import Any


def comes_from(value: object, *libraries: str) -> bool:
    """Return whether the value's class, or a base of it, is defined in one of the libraries."""
    return any(kind.__module__.partition(".")[0] in libraries for kind in type(value).__mro__)


def narwhals() -> Any:
    """Return the narwhals module, imported on first use so that pandas' users never wait for it."""
    import narwhals.stable.v2

    return narwhals.stable.v2


def wrapped(value: object) -> Any:
    """Return the value as a narwhals DataFrame, LazyFrame or Series, if it can be one.

    The objects of pandas, NumPy, SciPy and Python itself give None, as does anything that narwhals
    does not know.
    """
    if comes_from(value, "pandas", "numpy", "scipy") or type(value).__module__ == "builtins":
        return None
    if comes_from(value, "pyarrow"):
        import pyarrow

        # narwhals knows only the forms that come in chunks.
        if isinstance(value, pyarrow.RecordBatch):
            value = pyarrow.Table.from_batches([value])
        elif isinstance(value, pyarrow.Array):
            value = pyarrow.chunked_array([value])
    nw = narwhals()
    result = nw.from_native(value, allow_series=True, pass_through=True)
    return result if isinstance(result, nw.DataFrame | nw.LazyFrame | nw.Series) else None


def is_foreign_series(value: object) -> bool:
    """Return whether a value is one column of a library other than pandas and NumPy."""
    series = wrapped(value)
    return series is not None and isinstance(series, narwhals().Series)
