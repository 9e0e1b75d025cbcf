"""The reading of ``M=``, and preconditioners applied one after another."""

import numbers
from typing import Any

import numpy as np

from .._compiled.jit import Array
from .._operators import checks
from .._operators.base import Operator
from .._operators.composite import Product, with_damping
from .._operators.convert import NeedsEntriesError
from .._operators.probing import adjoint_tolerance, not_adjoint, probe
from .._operators.storage import InMemory, Storage
from .._problem.problem import read_problem, require_by_unknown
from .._sparse.rows import Rows
from ._base import BUILDERS, AdoptedInverse, AnyPreconditioner, NormalPreconditioner, Preconditioner
from ._diagonal import Diagonal


def chain(A: Any, *stages: Any, damp: float = 0.0) -> Preconditioner | NormalPreconditioner:
    """Compose preconditioners, building each for the matrix as the earlier ones leave it.

    Parameters
    ----------
    A : matrix or operator
    *stages
        Anything that ``M=`` takes. The first builder is called as ``builder(A, damp=damp)``,
        and each later one as ``builder([A; damp·I] @ P, damp=0.0)`` for the product P so far.
        That has entries only while every earlier stage is `diagonal` or a matrix.
    damp : float, optional
        The damping that the solver will use.

    Returns
    -------
    Preconditioner or NormalPreconditioner
        The product of the stages. Only the last may be a `NormalPreconditioner`, and then the
        result is one.

    Examples
    --------
    >>> import lsops
    >>> A, b, _ = lsops.gallery.surface(scale=0.01)
    >>> lsops.lsqr(A, b, M=lsops.precond.chain(A, "ssor", "diagonal")).converged
    True
    """
    problem = read_problem(A, damp=damp)
    return read_preconditioner(list(stages), A, problem.A, problem.damp)


def read_preconditioner(M: Any, source: Any, A: Operator, damp: float) -> Any:
    """Read ``M=``. The user's builders get `source`, the object that A was made from."""
    stages = _flatten(M)
    if not stages:
        return Diagonal(np.ones(A.shape[1]), A.dtype)
    require_by_unknown(source, stages[0], "M")
    P = _stage(stages[0], A if isinstance(stages[0], str) else source, A.shape[1], damp)
    for stage in stages[1:]:
        if isinstance(P, NormalPreconditioner):
            raise ValueError(
                f"the stage {P.label} has only the normal form, so it must be last in a chain"
            )
        following = _later_stage(stage, with_damping(A, damp), P)
        is_normal = isinstance(following, NormalPreconditioner)
        P = (_NormalChain if is_normal else _Chain)(P, following)
    return P


def describe_stages(M: Any) -> str:
    """Name the stages of ``M=`` without building them."""
    return ", ".join(s if isinstance(s, str) else type(s).__name__ for s in _flatten(M)) or "None"


def _flatten(M: Any) -> list[Any]:
    if M is None:
        return []
    if not isinstance(M, list | tuple) or (len(M) > 0 and all(map(_is_row, M))):
        return [M]
    return [stage for item in M for stage in _flatten(item)]


def _is_row(item: Any) -> bool:
    if isinstance(item, np.ndarray):
        return item.ndim == 1
    return isinstance(item, list | tuple) and len(item) > 0 and isinstance(item[0], numbers.Number)


def _is_builder(stage: Any) -> bool:
    return isinstance(stage, str) or (callable(stage) and not hasattr(stage, "shape"))


def _stage(stage: Any, A: Any, n: int, damp: float) -> AnyPreconditioner:
    if isinstance(stage, str):
        stage = checks.choice(stage, "preconditioner", BUILDERS)
    if _is_builder(stage):
        stage = stage(A, damp=damp)
    shape = tuple(stage.shape) if hasattr(stage, "shape") else checks.numeric(stage, "M").shape
    if shape != (n, n):
        raise ValueError(f"M must have shape {(n, n)} to match the {n} columns of A, got {shape}")
    if isinstance(stage, AnyPreconditioner):
        return stage
    P = AdoptedInverse(stage, "M")
    if not P.storage.has_entries:
        mismatch = probe(P, checks.generator(None)).mismatch
        if mismatch > adjoint_tolerance(P):
            raise ValueError(not_adjoint("M", mismatch))
    return P


def _later_stage(stage: Any, A: Operator, P: AnyPreconditioner) -> AnyPreconditioner:
    if not _is_builder(stage):
        return _stage(stage, None, A.shape[1], 0.0)
    left, right = A.storage, P.storage
    if left.has_matrix and right.has_matrix:
        product = left.matrix.to_scipy() @ right.matrix.to_scipy()
        dtype = checks.with_precision(np.promote_types(A.dtype, P.dtype), A.dtype)
        return _stage(stage, product.astype(dtype), A.shape[1], 0.0)
    try:
        return _stage(stage, Product(A, P), A.shape[1], 0.0)
    except NeedsEntriesError as error:
        if right.has_matrix:
            raise
        raise TypeError(
            f"{error.needed_by} needs the entries of the matrix, which the earlier stage "
            f"{P.label} cannot give; put {error.needed_by} first in the chain"
        ) from None


class _Composed(AnyPreconditioner):
    def __init__(self, first: Any, second: Any) -> None:
        dtype = np.promote_types(first.dtype, second.dtype)
        label = f"{first.label}, {second.label}"
        super().__init__(dtype, first.shape[0], first.nnz + second.nnz, label)
        self._first, self._second = first, second


class _Chain(_Composed, Preconditioner):
    def forward(self, X: Array) -> Array:
        return self._first.forward(self._second.forward(X))

    def backward(self, Y: Array) -> Array:
        return self._second.backward(self._first.backward(Y))

    def _locate(self) -> Storage:
        first, second = self._first.storage, self._second.storage
        if not (first.has_matrix and second.has_matrix):
            return super()._locate()
        product = first.matrix.to_scipy() @ second.matrix.to_scipy()
        return InMemory.of(Rows.of(product.sorted_indices()))


class _NormalChain(_Composed, NormalPreconditioner):
    def forward(self, X: Array) -> Array:
        return self._first.forward(self._second.forward(self._first.backward(X)))
