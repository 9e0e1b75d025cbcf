"""The arrays of other packages, as NumPy's or SciPy's. None of those packages is imported."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array


def is_from(values: Any, package: str, *classes: str) -> bool:
    """Say whether this is one of a package's classes, which it cannot be if nobody imported it."""
    module = sys.modules.get(package)
    return module is not None and any(
        isinstance(values, getattr(module, name, ())) for name in classes
    )


def unwrapped(values: Any, name: str) -> Any:
    """Return the array or sparse matrix in a container, with NaN for what is missing."""
    if is_from(values, "xarray", "DataArray"):
        values = values.data
    if is_from(values, "pandas", "DataFrame", "Series"):
        return _from_pandas(values)
    if is_from(values, "sparse", "SparseArray"):
        return _from_pydata(values, name)
    return values


def _from_pydata(array: Any, name: str) -> Any:
    if array.ndim < 2:
        return array.todense()
    if array.fill_value != 0:
        raise ValueError(
            f"{name} is not a sparse matrix, as its fill value is {array.fill_value} and not 0; "
            f"pass {name}.todense() if that is meant"
        )
    array = array.asformat("coo")
    return sp.coo_array((array.data, tuple(array.coords)), array.shape)


def _from_pandas(table: Any) -> Any:
    dtypes = set(table.dtypes) if table.ndim == 2 else {table.dtype}
    stored = [_stored_type(dtype) for dtype in dtypes]
    if not stored or not all(isinstance(d, np.dtype) and d.kind in "biufc" for d in stored):
        return table.astype(object).to_numpy(na_value=np.nan)
    common = np.result_type(*(float if dtype.kind == "b" else dtype for dtype in stored))
    common = common if common.kind in "fc" else np.dtype(float)
    if table.ndim == 2 and any(map(_is_sparse, dtypes)):
        return _sparse_table(table, common)
    return _dense(table, common, all(isinstance(dtype, np.dtype) for dtype in dtypes))


def _is_sparse(dtype: Any) -> bool:
    return is_from(dtype, "pandas", "SparseDtype")


def _stored_type(dtype: Any) -> Any:
    return dtype.subtype if _is_sparse(dtype) else getattr(dtype, "numpy_dtype", dtype)


def _dense(table: Any, dtype: np.dtype[Any], is_plain: bool) -> Array:
    return table.to_numpy(dtype) if is_plain else table.to_numpy(dtype, na_value=np.nan)


def _sparse_table(table: Any, dtype: np.dtype[Any]) -> Any:
    """Return a CSC array of a DataFrame, of whose columns some are sparse."""
    is_missing = sys.modules["pandas"].isna
    complete = np.arange(len(table))  # the rows that no fill value has yet left with a gap
    indices, data = [], []
    for _, column in table.items():
        fill = column.dtype.fill_value if _is_sparse(column.dtype) else 1
        if is_missing(fill) or fill == 0:
            rows, values = column.array.sp_index.to_int_index().indices, column.array.sp_values
            if is_missing(fill):  # one NaN marks a row as incomplete, and more would fill it
                is_stored = np.isin(complete, rows)
                gaps, complete = complete[~is_stored], complete[is_stored]
                rows, values = np.append(rows, gaps), np.append(values, np.full(gaps.size, np.nan))
        else:
            values = _dense(column, dtype, isinstance(column.dtype, np.dtype))
            rows = np.flatnonzero(values)
            values = values[rows]
        indices.append(rows)
        data.append(values)
    indptr = np.cumsum([0, *map(len, indices)])
    arrays = np.concatenate(data, dtype=dtype), np.concatenate(indices), indptr
    return sp.csc_array(arrays, table.shape)
