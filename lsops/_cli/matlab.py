"""MATLAB files: SciPy reads those up to version 7, and h5py those of version 7.3."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from .._compiled import memory
from .._operators.checks import checked_sparse
from .text import listing

_NUMERIC_CLASS = re.compile(r"double|single|logical|u?int\d+")


def read_matlab(raw: bytes, name: str) -> tuple[Any, Any]:
    """Return the variable `name`, or else the only one, and b if there is one beside it."""
    is_hdf5 = raw[512:516] == b"\x89HDF"
    with _hdf5_variables(raw) if is_hdf5 else _classic_variables(raw) as (variables, convert):
        if name in variables:
            chosen = name
        elif len(variables) == 1:
            (chosen,) = variables
        else:
            raise ValueError(
                f"expected a variable named {name!r}, a structure Problem with that field, or a "
                f"single array; found {listing(list(variables)) or 'none'}"
            )
        arrays = {key: convert(variables[key]) for key in (chosen, "b") if key in variables}
    for key, array in arrays.items():
        if array is None:
            raise ValueError(f"the variable {key!r} is not an array of numbers")
        if sp.issparse(array):
            checked_sparse(array, key)
    b = arrays.get("b") if chosen != "b" else None
    return arrays[chosen], b if b is not None and 0 not in b.shape else None


@contextmanager
def _classic_variables(raw: bytes) -> Iterator[tuple[dict[str, Any], Any]]:
    try:
        loaded = scipy.io.loadmat(io.BytesIO(raw), spmatrix=False)
    except MemoryError:
        raise
    except Exception as error:  # SciPy's parser meets damage with errors of many kinds
        raise ValueError(f"the MATLAB file is cut short or damaged ({error})") from None
    variables = {key: value for key, value in loaded.items() if not key.startswith("__")}
    problem = variables.get("Problem")
    if isinstance(problem, np.ndarray) and problem.dtype.names and problem.size == 1:
        del variables["Problem"]
        variables = {key: problem[key].item() for key in problem.dtype.names} | variables
    yield variables, _classic_array


def _classic_array(value: Any) -> Any:
    return value if hasattr(value, "dtype") and value.dtype.kind in "biufc" else None


@contextmanager
def _hdf5_variables(raw: bytes) -> Iterator[tuple[dict[str, Any], Any]]:
    try:
        import h5py
    except ImportError:
        raise ValueError(
            "a MATLAB file of version 7.3 needs h5py, which the 'hdf5' extra installs"
        ) from None

    def members(group: Any) -> dict[str, Any]:
        # A link or outside storage could draw on any file that the user can read.
        names = [key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)]
        nodes = {key: group[key] for key in names if not key.startswith("#")}
        return {key: node for key, node in nodes.items() if not getattr(node, "external", None)}

    def convert(node: Any) -> Any:
        kind = np.asarray(node.attrs.get("MATLAB_class", "double")).astype(str).item()
        if not _NUMERIC_CLASS.fullmatch(kind):
            return None
        if isinstance(node, h5py.Dataset):  # which is stored by columns
            return np.zeros((0, 0)) if node.attrs.get("MATLAB_empty", 0) else _numbers(node).T
        parts = {key: _numbers(part).ravel() for key, part in members(node).items()}
        shape = np.asarray(node.attrs["MATLAB_sparse"]).item(), parts["jc"].size - 1
        indices = [parts.get(key, np.zeros(0)).astype(np.int64) for key in ("ir", "jc")]
        return sp.csc_array((parts.get("data", np.zeros(0)), *indices), shape)

    try:
        with h5py.File(io.BytesIO(raw)) as file:
            variables = members(file)
            if isinstance(variables.get("Problem"), h5py.Group):
                variables = members(variables.pop("Problem")) | variables
            yield variables, convert
    except (OSError, RuntimeError) as error:
        raise ValueError(f"the MATLAB file is cut short or damaged ({error})") from None


def _numbers(dataset: Any) -> Any:
    memory.require(dataset.size * dataset.dtype.itemsize, dataset.name, "save it as sparse")
    values = np.asarray(dataset)
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
