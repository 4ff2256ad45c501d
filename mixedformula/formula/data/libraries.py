"""Which library an object belongs to, found without importing the library."""

from typing import Any


def comes_from(value: object, *libraries: str) -> bool:
    """Whether the value's class, or one that it inherits from, is defined in such a library."""
    return any(kind.__module__.partition(".")[0] in libraries for kind in type(value).__mro__)


def narwhals() -> Any:
    """The narwhals module. It is imported on first use, so pandas' users never wait for it."""
    import narwhals.stable.v2

    return narwhals.stable.v2


def wrapped(value: object) -> Any:
    """A narwhals DataFrame, LazyFrame or Series for the value, or None if it is none of those."""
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
    """Whether a value is one column of a library other than pandas and NumPy."""
    series = wrapped(value)
    return series is not None and isinstance(series, narwhals().Series)
