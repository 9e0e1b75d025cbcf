"""Column scaling."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array, plain, reduction
from .._compiled.lanes import bind, load, real_dot, store, zero
from .._compiled.vectors import column_norms, reciprocal, scale_rows
from .._operators import checks
from .._operators.base import Operator
from .._operators.convert import as_operator, column_batches
from .._operators.dense import DenseMatrix
from .._operators.gram import stored_column_norms
from .._operators.probing import gaussian
from ._base import Preconditioner, damped_norms, register

_EXACT_COLUMNS = 256
_PROBES = 48  # each estimate then has a standard deviation of 10%
_BLOCK = 8


@register
def diagonal(A: Any, *, damp: float = 0.0, rng: Any = None) -> Preconditioner:
    """Scale the columns of ``[A; damp·I]`` to unit length.

    Parameters
    ----------
    A : matrix or operator
        For a matrix-free operator the norms are exact up to 256 columns. Beyond that they are
        estimated, to about 10%, from 48 products of the adjoint with random vectors.
    damp : float, optional
        The damping that the solver will use.
    rng : int or numpy.random.Generator, optional
        The source of those vectors. The default seed is fixed.

    Returns
    -------
    Preconditioner

    Examples
    --------
    >>> import lsops
    >>> lsops.precond.diagonal([[3, 0], [4, 100]]) @ [1, 1]
    array([0.2 , 0.01])
    """
    A = as_operator(A)
    return Diagonal(reciprocal(damped_norms(norms_of(A, rng), damp)), A.dtype)


def norms_of(A: Operator, rng: Any) -> Array:
    """Return the norm of each column, exact or estimated."""
    norms = column_norms(A._array) if isinstance(A, DenseMatrix) else stored_column_norms(A)
    return _matrix_free_norms(A, checks.generator(rng)) if norms is None else norms


def _matrix_free_norms(A: Operator, rng: np.random.Generator) -> Array:
    m, n = A.shape
    norms = np.zeros(n)
    if n <= _EXACT_COLUMNS:
        for columns, values in column_batches(A):
            norms[columns] = A._norms(values)
    else:
        rng = A._local_rng(rng)
        for _ in range(_PROBES // _BLOCK):
            samples = A._backward(gaussian(rng, (m, _BLOCK), A.dtype))
            norms = np.hypot(norms, np.hypot.reduce(np.abs(samples), axis=1))
        norms /= math.sqrt(_PROBES)
    return norms


class Diagonal(Preconditioner):
    """Multiplication by real factors."""

    def __init__(self, factors: Array, dtype: np.dtype[Any]) -> None:
        super().__init__(dtype, factors.size, factors.size, "diagonal")
        self._factors = plain(factors)

    def _forward(self, X: Array) -> Array:
        return scale_rows(self._factors, X)

    _backward = _forward

    def _bind_normal(self, gain: float, Q: Array, V: Array, squares: Array) -> Callable[[], Any]:
        return bind(_scale_twice, (gain * self._factors,), Q, V, squares)

    def _entries(self) -> Any:
        return sp.diags_array(self._factors, shape=self.shape, format="csr")


@reduction
def _scale_twice(factors: Array, q: Array, v: Array, out: Array) -> None:
    squares = zero(out)
    for i in range(q.size):
        half = factors[i] * load(q, i)
        squares += real_dot(half, half)
        store(v, i, factors[i] * half)
    store(out, 0, squares)
