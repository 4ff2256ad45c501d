"""The former home of what is now in `mixedformula.formula.data`."""

from mixedformula.formula.data import Table, as_series, is_dask, snapshot

__all__ = ["Table", "as_series", "is_dask", "snapshot"]
