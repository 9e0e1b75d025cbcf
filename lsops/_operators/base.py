"""The base of every operator in the library."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._compiled.jit import Array, plain, reduction
from .._compiled.lanes import bind, load, real_dot, store, zero
from .._compiled.vectors import column_norms
from .._sparse.rows import Rows
from . import checks

#: The rows of the float64 array, a column for each vector, through which a sweep is steered.
GAIN, DECAY, SQUARES = range(3)

Sweep = Callable[[], Any]


class Operator(LinearOperator):
    """A `LinearOperator` defined by two products on clean blocks.

    `_forward` and `_backward` get a C-ordered 2-D array whose dtype can hold the result. They
    leave it as it is, and return a new array of that dtype.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    #: Whether the rows are on disk or on other machines, so that each pass over them is dear.
    _is_streamed = False
    _is_spread = False  #: over processes

    def _forward(self, X: Array, /) -> Array:
        raise NotImplementedError

    def _backward(self, Y: Array, /) -> Array:
        raise NotImplementedError

    def _entries(self) -> Any:
        """Return the matrix as a canonical CSR array, or None if it is matrix-free."""
        return None

    def _rows(self) -> Rows | None:
        """Return the same entries in the form that factorizations take."""
        entries = self._entries()
        return None if entries is None else Rows.of(entries)

    def _frobenius(self) -> float | None:
        """Return the Frobenius norm, or None if it is matrix-free."""
        return None

    def _entry_count(self) -> int | None:
        """Return the number of stored entries, or None if it is matrix-free."""
        return None

    def _row_blocks(self) -> Iterator[Rows] | None:
        """Return a pass over this process's rows, or None if it is matrix-free."""
        rows = self._rows()
        return None if rows is None else iter([rows])

    def _weighted(self, factors: Array) -> "Operator":
        """Return the operator with its rows multiplied by real factors."""
        return RowScaled(self, factors)

    def _shares_memory(self, matrix: Any) -> bool:
        """Say whether it uses the values of this matrix where they lie."""
        return False

    # Where the rows are spread over processes, these five join the parts.

    def _row_count(self) -> int:
        return self.shape[0]

    def _total(self, part: Any) -> Any:
        """Return the sum of what each process found from its own rows."""
        return part

    def _total_norms(self, norms: Array) -> Array:
        """Return the same for 2-norms."""
        return norms

    def _together(self) -> AbstractContextManager[list[Any]]:
        """Return a context that fails everywhere or nowhere, and a list for what must agree."""
        return nullcontext([])

    def _local_rng(self, rng: np.random.Generator) -> np.random.Generator:
        """Return a generator that differs from those of the other processes."""
        return rng

    def _norms(self, U: Array) -> Array:
        """Return the norms of a block that has a row for each row of the operator."""
        return self._total_norms(column_norms(U))

    def _in_precision(self, model: np.dtype[Any]) -> "Operator":
        """Return the operator in the form that is fastest on vectors of this precision."""
        return self

    def _sweep(self, V: Array, U: Array, Z: Array, control: Array) -> Sweep:
        """Return a function that does a Golub–Kahan step's work on these arrays, in place::

            U = control[GAIN] * (A @ V) - control[DECAY] * U
            control[SQUARES] += squared column norms of U
            Z += A.H @ U

        An operator that stores its rows can do all three in one pass over them. One
        that is swept again and again may keep U to itself, so only the first call need update it.
        """

        def sweep() -> None:
            bind(blend, (), U, self._forward(V), control)()
            bind(accumulate, (), Z, self._backward(U))()

        return sweep

    def _matvec(self, x: Any) -> Array:
        return self._on_vectors(self._forward, x, *self.shape)

    def _rmatvec(self, x: Any) -> Array:
        return self._on_vectors(self._backward, x, *self.shape[::-1])

    def _matmat(self, X: Any) -> Array:
        return self._on_blocks(self._forward, X, *self.shape)

    def _rmatmat(self, X: Any) -> Array:
        return self._on_blocks(self._backward, X, *self.shape[::-1])

    def _adjoint(self) -> "Operator":
        return Adjoint(self)

    def _transpose(self) -> LinearOperator:
        return super()._transpose() if self.dtype.kind == "c" else self._adjoint()

    def _on_vectors(self, product: Callable[[Array], Array], x: Any, m: int, n: int) -> Array:
        x = np.asanyarray(x)
        if x.shape == (n, 1):
            return self._on_blocks(product, x, m, n)
        return self._on_blocks(product, x[..., None], m, n)[..., 0]

    def _on_blocks(self, product: Callable[[Array], Array], X: Any, m: int, n: int) -> Array:
        X = checks.numeric(X.toarray() if sp.issparse(X) else X, "the operand")
        if X.ndim < 2 or X.shape[-2] != n:
            raise ValueError(f"the operand must have {n} rows, got shape {X.shape}")
        dtype = np.promote_types(self.dtype, X.dtype)
        if X.size == 0 or m == 0:
            return np.zeros((*X.shape[:-2], m, X.shape[-1]), dtype)
        if X.ndim == 2:
            return product(plain(X, dtype))
        stacked = np.moveaxis(X, -2, 0)  # SciPy 1.18 passes batches through
        Y = product(plain(stacked.reshape(n, -1), dtype))
        return np.moveaxis(Y.reshape(m, *stacked.shape[1:]), 0, -2)


class Adjoint(Operator):
    """The conjugate transpose of an operator."""

    def __init__(self, original: Operator) -> None:
        super().__init__(original.dtype, original.shape[::-1])
        self._original = original

    def _forward(self, X: Array, /) -> Array:
        return self._original._backward(X)

    def _backward(self, Y: Array) -> Array:
        return self._original._forward(Y)

    def _entries(self) -> Any:
        entries = self._original._entries()
        return None if entries is None else entries.conj(copy=False).T.tocsr()

    def _frobenius(self) -> float | None:
        return self._original._frobenius()

    def _entry_count(self) -> int | None:
        return None if self._original._is_streamed else self._original._entry_count()

    def _in_precision(self, model: np.dtype[Any]) -> Operator:
        return Adjoint(self._original._in_precision(model))

    def _adjoint(self) -> Operator:
        return self._original


class RowScaled(Operator):
    """A matrix-free operator with its rows multiplied by real factors."""

    def __init__(self, original: Operator, factors: Array) -> None:
        super().__init__(original.dtype, original.shape)
        self._original, self._factors = original, factors[:, None]

    def _forward(self, X: Array) -> Array:
        return plain(self._factors * self._original._forward(X), X.dtype)

    def _backward(self, Y: Array) -> Array:
        return self._original._backward(plain(self._factors * Y, Y.dtype))


@reduction
def blend(u: Array, product: Array, control: Array) -> None:
    """Do the first two lines of a sweep, given the product."""
    gain, decay, squares = load(control, GAIN), load(control, DECAY), zero(control)
    for i in range(u.size):
        blended = gain * load(product, i) - decay * load(u, i)
        store(u, i, blended)
        squares += real_dot(blended, blended)
    store(control, SQUARES, load(control, SQUARES) + squares)


@reduction
def accumulate(total: Array, part: Array) -> None:
    """Do ``total += part``, without NumPy's warnings about values that the caller will check."""
    for i in range(total.size):
        store(total, i, load(total, i) + load(part, i))
