"""Rows spread over the ranks of an MPI job. It needs mpi4py, which the ``mpi`` extra installs.

Every rank makes the same call with its own rows of A and b, and gets the same x::

    result = lsops.lsqr(lsops.mpi.rows(A_local), b_local, M="ichol")
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ._compiled.jit import Array
from ._operators import checks
from ._operators.base import SQUARES, Operator, Sweep
from ._operators.convert import as_operator
from ._operators.probing import adjoint_tolerance, not_adjoint, probe
from ._sparse.rows import Rows

__all__ = ["rows"]


def rows(A: Any, comm: Any = None) -> LinearOperator:
    """Return this rank's part of a matrix that is spread by rows. Every rank must call it.

    Parameters
    ----------
    A : matrix, operator or row blocks
        This rank's rows, of which there may be none. All ranks have the same columns.
    comm : mpi4py.MPI.Comm, optional
        The default is ``MPI.COMM_WORLD``.

    Returns
    -------
    LinearOperator
        It has the local shape. ``A @ x`` gives this rank's rows, and ``A.H @ y`` sums over all
        ranks. An iteration of a solver makes one reduction.

    Raises
    ------
    ValueError, TypeError
        On every rank, if the input is bad on any. The message names that rank.
    """
    if comm is None:
        try:
            from mpi4py import MPI
        except ImportError as error:
            raise ImportError("lsops.mpi needs mpi4py, which the 'mpi' extra installs") from error
        comm = MPI.COMM_WORLD
    with _collectively(comm):
        local = as_operator(A)
    return _Distributed(local, comm)


@contextmanager
def _collectively(comm: Any) -> Iterator[list[Any]]:
    """Raise on all ranks if any fails inside, or if what they put in the list differs."""
    agreed: list[Any] = []
    failure = None
    try:
        yield agreed
    except Exception as error:
        failure = error
    kinds = (np.linalg.LinAlgError, MemoryError, TypeError, ValueError, RuntimeError)
    kind = next((kind for kind in kinds if isinstance(failure, kind)), RuntimeError)
    reports = comm.allgather((None if failure is None else (kind, str(failure)), agreed))
    for rank, (report, _) in enumerate(reports):
        if report is not None:
            raise report[0](f"on rank {rank}: {report[1]}") from failure
    for rank, (_, values) in enumerate(reports):
        for first, other in zip(reports[0][1], values, strict=True):
            if first != other:
                raise ValueError(
                    f"all ranks must agree, but rank 0 has {first} and rank {rank} has {other}"
                )


class _Distributed(Operator):
    _is_streamed = _is_spread = True

    def __init__(self, local: Operator, comm: Any) -> None:
        self._local, self._comm = local, comm
        with _collectively(comm) as agreed:
            agreed.append(f"{local.shape[1]} columns")
            if (size := local._frobenius()) is None:
                size, mismatch = probe(local, checks.generator(None))
                if mismatch > adjoint_tolerance(local):
                    raise ValueError(not_adjoint("A", mismatch))
        facts = comm.allgather((local.shape[0], local.dtype, size, local._entry_count()))
        lengths, dtypes, sizes, counts = zip(*facts, strict=True)
        self._m, self._norm = sum(lengths), math.hypot(*sizes)
        self._nnz = None if None in counts else sum(counts)
        super().__init__(np.result_type(*dtypes), local.shape)

    def _forward(self, X: Array) -> Array:
        return self._local._forward(X)

    def _backward(self, Y: Array) -> Array:
        with self._together():
            part = self._local._backward(Y)
        return self._total(part)

    def _sweep(self, V: Array, U: Array, Z: Array, control: Array) -> Sweep:
        part, own = np.zeros_like(Z), np.zeros((SQUARES + 1, Z.shape[1]))
        local, real = self._local._sweep(V, U, part, own), part.view(part.real.dtype).ravel()
        message, total = np.zeros((2, real.size + Z.shape[1] + 1))  # the last counts failures

        def sweep() -> None:
            own[:SQUARES], own[SQUARES], part[:], failure = control[:SQUARES], 0, 0, None
            try:
                local()
            except Exception as error:
                failure = error
            message[: real.size], message[real.size : -1] = real, own[SQUARES]
            message[-1] = failure is not None
            self._comm.Allreduce(message, total)
            if total[-1]:
                with self._together():
                    if failure is not None:
                        raise failure
            Z.view(real.dtype).ravel()[:] += total[: real.size]
            control[SQUARES] += total[real.size : -1]

        return sweep

    def _total(self, part: Any) -> Any:
        if not isinstance(part, np.ndarray):
            return self._comm.allreduce(part)
        total = np.empty_like(part, order="C")
        self._comm.Allreduce(np.ascontiguousarray(part), total)
        return total

    def _total_norms(self, norms: Array) -> Array:
        largest = max(self._comm.allgather(float(norms.max(initial=0)))) or 1.0
        if norms.size > 64:  # too many to gather from every rank, so share one scale
            return largest * np.sqrt(self._total((norms / largest) ** 2))
        return np.hypot.reduce(self._comm.allgather(norms), axis=0)

    def _together(self) -> Any:
        return _collectively(self._comm)

    def _local_rng(self, rng: np.random.Generator) -> np.random.Generator:
        return rng.spawn(self._comm.size)[self._comm.rank]

    def _row_blocks(self) -> Iterator[Rows] | None:
        return None if self._nnz is None else self._local._row_blocks()

    def _weighted(self, factors: Array) -> Operator:
        return _Distributed(self._local._weighted(factors), self._comm)

    def _frobenius(self) -> float:
        return self._norm

    def _entry_count(self) -> int | None:
        return self._nnz

    def _row_count(self) -> int:
        return self._m
