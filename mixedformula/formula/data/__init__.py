"""The one place where the user's tables, columns and arrays are read.

Whatever library holds the data, the rest of the package sees only what these functions return:

- `snapshot` makes a `DataTable` of a data frame, and `as_series` a pandas Series of one column;
- `read_column` makes numbers or a factor of such a Series;
- `float_array`, `finite_array` and `numbers` make NumPy arrays of doubles.
"""

from mixedformula.formula.data.arrays import (
    doubles,
    finite_array,
    float_array,
    label_index,
    numbers,
    private_copy,
)
from mixedformula.formula.data.columns import read_column
from mixedformula.formula.data.series import as_series
from mixedformula.formula.data.table import (
    DataTable,
    as_column,
    column_names,
    is_dask,
    is_table,
    snapshot,
)

__all__ = [
    "DataTable",
    "as_column",
    "as_series",
    "column_names",
    "doubles",
    "finite_array",
    "float_array",
    "is_dask",
    "is_table",
    "label_index",
    "numbers",
    "private_copy",
    "read_column",
    "snapshot",
]
