"""The reading of ``bounds=`` and of inequality constraints: the region in which x must lie."""

import sys
import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array
from .._compiled.vectors import EPS
from .._operators import checks
from .._operators.convert import as_operator, entries
from .._sparse.rows import Rows
from .precision import stored_rounding
from .problem import Problem, require_by_unknown


@dataclass(frozen=True)
class Region:
    """``lower ≤ x ≤ upper`` and ``least ≤ Bx ≤ most``, whose ends have a column for each of b."""

    lower: Array
    upper: Array
    B: Rows
    least: Array
    most: Array
    precision: float = EPS  #: the relative error that rounding may have left in those rows

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "Region":
        nothing = np.empty((0, 1))
        return cls(lower, upper, Rows.empty(lower.size), nothing, nothing)

    def active(self, X: Array) -> Array:
        """Return −1 where an unknown is on its lower bound, else 1 on its upper, else 0."""
        return np.where(self.lower[:, None] == X, -1, self.upper[:, None] == X).astype(np.int8)

    def fits(self, dtype: np.dtype[Any]) -> bool:
        """Say whether an x of this type can equal its bounds."""
        with np.errstate(over="ignore"):
            return all(np.array_equal(v.astype(dtype), v) for v in (self.lower, self.upper))


class _Ranges(NamedTuple):
    B: Any
    least: Array
    most: Array


def equalities(constraints: Any) -> Any:
    """Return ``constraints=`` as the pair (B, c), or None if it has inequalities."""
    if (ranges := _read_ranges(constraints)) is None:
        return constraints
    return (ranges.B, ranges.least) if np.array_equal(ranges.least, ranges.most) else None


def read_region(problem: Problem, bounds: Any, constraints: Any) -> Region | None:
    """Check the arguments against a problem that was read with their `equalities`.

    Return None if that problem is all there is.
    """
    if bounds is None and (constraints is None or problem.B is not None):
        return None
    n, k = problem.A.shape[1], problem.b.shape[1]
    with problem.A.storage.comm.together(lambda: [f"bounds with checksum {_checksum(region)}"]):
        lower, upper = read_box((None, None) if bounds is None else bounds, n, problem.A)
        region = Region.box(lower, upper)
        if problem.B is not None:
            B, c = entries(problem.B, "bounds"), problem.c
            precision = stored_rounding(problem.B).max(initial=problem.c_precision)
            region = Region(lower, upper, B, c, c, float(precision))
        elif (ranges := _read_ranges(constraints)) is not None:
            if ranges.B.shape[1] != n:
                raise ValueError(
                    f"constraints must have {n} columns like A, got shape {ranges.B.shape}"
                )
            least, most = (np.repeat(side[:, None], k, axis=1) for side in ranges[1:])
            region = Region(lower, upper, Rows.of(ranges.B), least, most)
    if np.isinf(lower).all() and np.isinf(upper).all() and (region.least == region.most).all():
        return None
    require_real(np.promote_types(problem.dtype, region.B.data.dtype))
    return region


def require_real(dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise TypeError(
            "bounds and inequalities need real data, as complex numbers have no order; for a real "
            "x, stack the real and imaginary parts of A and of b"
        )


def read_box(bounds: Any, n: int, A: Any = None) -> tuple[Array, Array]:
    """Return the lower and upper bounds of n unknowns, which A may have labelled."""
    if _is_scipys(bounds, "Bounds"):
        bounds = bounds.lb, bounds.ub
    if isinstance(bounds, str) or not hasattr(bounds, "__len__"):
        raise TypeError("bounds must be the pair (lower, upper), or a scipy.optimize.Bounds")
    if len(bounds) != 2:
        raise ValueError(f"bounds must be the pair (lower, upper), got {len(bounds)} items")
    lower, upper = bounds
    box = _read_interval(lower, upper, n, "x[{}]")
    for side in bounds if A is not None else ():
        require_by_unknown(A, side, "bounds")
    return box


def _read_interval(lower: Any, upper: Any, n: int, item: str) -> tuple[Array, Array]:
    lower = _read_side(-np.inf if lower is None else lower, "lower", n, item)
    upper = _read_side(np.inf if upper is None else upper, "upper", n, item)
    if (is_empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        j = int(is_empty.argmax())
        raise ValueError(
            f"no number lies between the bounds of {item.format(j)}: the lower is {lower[j]}, "
            f"and the upper is {upper[j]}"
        )
    return lower, upper


def _read_side(values: Any, side: str, n: int, item: str) -> Array:
    array = checks.numeric(values, f"the {side} bounds")
    if array.dtype.kind == "c":
        raise TypeError(f"the {side} bounds must be real, as complex numbers have no order")
    if array.shape not in ((), (1,), (n,)):
        raise ValueError(
            f"the {side} bounds must be a number or have shape ({n},), got shape {array.shape}"
        )
    array = np.full(n, array, float)
    if (is_nan := np.isnan(array)).any():
        raise ValueError(
            f"the {side} bound of {item.format(is_nan.argmax())} is NaN; use infinity for no bound"
        )
    return array


def _read_ranges(constraints: Any) -> _Ranges | None:
    """Stack one or more `LinearConstraint`, or return None for anything else."""
    parts = constraints if isinstance(constraints, list | tuple) else [constraints]
    if not parts or not all(_is_scipys(part, "LinearConstraint") for part in parts):
        return None
    blocks = [entries(as_operator(part.A, "constraints"), "constraints") for part in parts]
    if len({block.n for block in blocks}) > 1:
        widths = [block.n for block in blocks]
        raise ValueError(f"constraints must all have as many columns as A, got {widths}")
    B = sp.csr_array(Rows.stacked(*blocks).to_scipy())
    least, most = (
        np.concatenate([np.broadcast_to(getattr(part, side), part.A.shape[:1]) for part in parts])
        for side in ("lb", "ub")
    )
    return _Ranges(B, *_read_interval(least, most, B.shape[0], "row {} of the constraints"))


def _is_scipys(value: Any, name: str) -> bool:
    """Test for a class of `scipy.optimize`, which is slow to import, and unneeded if unloaded."""
    module = sys.modules.get("scipy.optimize")
    return module is not None and isinstance(value, getattr(module, name))


def _checksum(region: Region) -> int:
    parts = region.lower, region.upper, region.B.data, region.least, region.most
    return zlib.crc32(b"".join(part.tobytes() for part in parts))
