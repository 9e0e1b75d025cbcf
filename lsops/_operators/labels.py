"""The labels of rows and columns. Everything is paired by position, so they must agree."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .containers import is_from


class Labels(NamedTuple):
    """A pandas Index or a list for each axis, or None where there are no labels."""

    rows: Any = None
    columns: Any = None

    def transposed(self) -> "Labels":
        return self if self is UNLABELLED else Labels(self.columns, self.rows)


UNLABELLED = Labels()
_NEVER_LABELLED = (np.ndarray, type(None), list, sp.sparray, sp.spmatrix)


def labels_of(matrix: Any) -> Labels:
    """Return the labels of an argument that is read as a matrix, of one row if it is a vector."""
    if isinstance(matrix, _NEVER_LABELLED):
        return UNLABELLED
    if isinstance(own := getattr(matrix, "_labels", None), Labels):
        return own
    if is_from(matrix, "pandas", "DataFrame", "Series"):
        axes = matrix.axes
    elif is_from(matrix, "xarray", "DataArray"):
        axes = [matrix.indexes.get(dimension) for dimension in matrix.dims]
    elif is_from(matrix, "polars", "DataFrame"):
        axes = [matrix.columns]
    else:
        return UNLABELLED
    return Labels(*[None, None, *axes][-2:])


def labels_of_columns(values: Any, length: int) -> Labels:
    """Return the labels of an argument that is read as one or more columns of this length."""
    if (labels := labels_of(values)) is UNLABELLED:
        return labels
    shape = values.shape
    return labels if len(shape) == 2 and shape[0] == length else labels.transposed()


def aligned(axis: str, named: dict[str, Any]) -> Any:
    """Return the labels that the arguments share along an axis, or raise if they differ."""
    first = None
    for name, labels in named.items():
        if labels is None:
            continue
        if first is None or _is_mere_numbering(named[first], labels):
            first = name
        elif not _is_mere_numbering(labels, named[first]):
            _require_same(axis, first, named[first], name, labels)
    return None if first is None else named[first]


def joined(parts: Sequence[Any]) -> Any:
    """Return the labels of axes that follow one another, if all have them."""
    return None if any(part is None for part in parts) else parts[0].append(list(parts[1:]))


def stacked_labels(named: dict[str, Labels]) -> Labels:
    """Return the labels of matrices one above another, whose columns must agree."""
    if all(labels is UNLABELLED for labels in named.values()):
        return UNLABELLED
    columns = aligned("column", {name: labels.columns for name, labels in named.items()})
    return Labels(joined([labels.rows for labels in named.values()]), columns)


def _is_mere_numbering(labels: Any, others: Any) -> bool:
    """Say whether these are pandas' default, beside names or dates that they cannot refer to."""
    return (
        is_from(labels, "pandas", "RangeIndex")
        and (labels.start, labels.step) == (0, 1)
        and getattr(getattr(others, "dtype", None), "kind", "O") not in "iuf"
        and not any(isinstance(label, int | float | np.number) for label in others)
    )


def _require_same(axis: str, name: str, labels: Any, other_name: str, others: Any) -> None:
    if len(labels) != len(others):  # which the check of the shapes words better
        return
    if not isinstance(labels, list) and labels.equals(others):
        return
    ours, theirs = ([*part] for part in (labels, others))
    pairs = enumerate(zip(ours, theirs, strict=True))
    if (i := next((i for i, (a, b) in pairs if {a} != {b}), None)) is None:
        return
    how = "the same labels in another order" if Counter(ours) == Counter(theirs) else "other labels"
    raise ValueError(
        f"the indices of {name} and {other_name} are not aligned, as {other_name} has {how}: "
        f"{axis} {i} is {ours[i]!r} in {name} but {theirs[i]!r} in {other_name}; reindex "
        "one like the other, or use .to_numpy() to pair them by position"
    )
