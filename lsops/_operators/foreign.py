"""An operator from outside the library, known only by its products."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._compiled.jit import Array
from .._errors import NumericalError
from . import checks
from .base import Operator


class Foreign(Operator):
    """Anything with ``shape``, ``matvec`` and ``rmatvec``. Its output is checked and copied."""

    def __init__(self, source: Any, name: str = "A") -> None:
        shape = tuple(int(size) for size in source.shape)
        dtype = getattr(source, "dtype", None)
        if dtype is None:
            dtype = np.asarray(source.matvec(np.zeros(shape[1]))).dtype
        super().__init__(checks.float_type(dtype, name), shape)
        self._source, self._name = source, name

    def forward(self, X: Array) -> Array:
        return self._multiply("", X, self.shape[0])

    def backward(self, Y: Array) -> Array:
        missing = f"{self._name} has no rmatvec, and least squares needs products with its adjoint"
        if not hasattr(self._source, "rmatvec"):
            raise TypeError(missing)
        try:
            return self._multiply("r", Y, self.shape[1])
        except NotImplementedError as error:
            raise TypeError(missing) from error

    def _multiply(self, prefix: str, X: Array, length: int) -> Array:
        if X.dtype.kind != self.dtype.kind:  # real code may drop an imaginary part in silence
            return self._multiply(prefix, X.view(X.real.dtype), length).view(X.dtype)
        k = X.shape[1]
        if k > 1 and _takes_blocks(self._source, prefix):
            return self._call(prefix + "matmat", X, (length, k))
        if k == 1:
            return self._call(prefix + "matvec", X[:, 0], (length, 1))
        Y = np.zeros((length, k), X.dtype)
        for j in np.flatnonzero(X.any(axis=0)):  # a column that has converged is zero
            Y[:, j] = self._call(prefix + "matvec", X[:, j], (length,))
        return Y

    def _call(self, method: str, X: Array, shape: tuple[int, ...]) -> Array:
        Y = np.asarray(getattr(self._source, method)(X.copy()))
        if Y.size != np.prod(shape) or (X.ndim == 2 and Y.shape != shape):
            raise ValueError(
                f"{self._name}.{method} must return {shape[0]} values for each vector, "
                f"got shape {Y.shape}"
            )
        if Y.dtype.kind == "c" and X.dtype.kind != "c":
            raise TypeError(
                f"{self._name}.{method} returned complex values, but {self._name}.dtype is real; "
                "declare a complex dtype, or return the real part"
            )
        if not np.isfinite(Y).all() and np.isfinite(X).all():
            raise NumericalError(
                f"a product with {self._name} gave NaN or infinity: {self._name}.{method} "
                "returned it for a finite vector"
            )
        return np.array(Y.reshape(shape), X.dtype, order="C")


def _takes_blocks(source: Any, prefix: str) -> bool:
    """Say whether a block product was written for this operator.

    SciPy's fallback feeds 2-D columns to a ``matvec`` that may have been written for 1-D ones,
    and is wrong for one that reuses its output buffer.
    """
    if not isinstance(source, LinearOperator):
        return hasattr(source, prefix + "matmat")
    if isinstance(source, Operator):
        return True
    method = f"_{prefix}matmat"
    if getattr(source, f"_CustomLinearOperator_{method}_impl", True) is None:
        return False
    operands = [a for a in getattr(source, "args", ()) if isinstance(a, LinearOperator)]
    if not all(_takes_blocks(operand, p) for operand in operands for p in ("", "r")):
        return False
    if getattr(type(source), method) is not getattr(LinearOperator, method):
        return True
    return type(source).__name__.endswith("MatrixLinearOperator")
