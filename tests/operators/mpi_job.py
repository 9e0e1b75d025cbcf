"""The program that test_mpi.py runs on every rank."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import deficient, dense, error, lapack, least_norm, matrix_free, normal, random_sparse
from mpi4py import MPI

import lsops
from lsops._compiled import memory
from lsops._operators import ranks


class Counting:
    """A communicator that counts its collective calls."""

    calls = 0

    def __getattr__(self, name):
        self.calls += name.lower().startswith("all")
        return getattr(MPI.COMM_WORLD, name)


def check(x, truth):
    assert error(x, truth) < 1e-9
    assert all(np.array_equal(x, other) for other in comm.allgather(x))


def solvers(A, b):
    spread = lsops.mpi.rows(A[mine], comm)
    for solve in (lsops.lsqr, lsops.lsmr, lsops.cgls):
        for M in (None, "diagonal", "sketch", "ichol", "amg", "cholesky", "auto"):
            result = solve(spread, b[mine], 0.2, 1e-12, 1e-12, M=M)
            check(result.x, lapack(A, b, 0.2))
            assert result.r1norm == pytest.approx(np.linalg.norm(b - A @ result.x))
        counts = []
        for steps in (5, 15):
            comm.calls = 0
            solve(spread, b[mine], 0.2, 0, 0, 0, steps, M="diagonal")
            counts.append(comm.calls)
        assert counts[1] - counts[0] == 10
    free = lsops.mpi.rows(matrix_free(A[mine]))
    for M in ("circulant", "nystrom"):
        for rows in (spread, free):
            check(lsops.lsqr(rows, b[mine], 0.2, 1e-12, 1e-12, M=M).x, lapack(A, b, 0.2))
    check(lsops.lsqr(free, b[mine], 0, 1e-12, 1e-12, M="diagonal").x, lapack(A, b))
    check(lsops.lstsq(free, b[mine], rtol=1e-11).x, lapack(A, b))


def front_door(A, b, root):
    warnings.filterwarnings("ignore", "the data do not determine")
    spread, B, c = lsops.mpi.rows(A[mine]), np.ones((1, A.shape[1])), np.ones(1)
    for method in ("auto", "qr", "cholesky", "cgls"):
        result = lsops.lstsq(
            spread, b[mine], weights=root[mine] ** 2, method=method, rtol=1e-11, se=True
        )
        check(result.x, lapack(root[:, None] * dense(A), root * b))
        alone = lsops.lstsq(A, b, weights=root**2, se=True)
        assert error(result.se, alone.se) < 1e-8
        assert np.array_equal(result.undetermined, alone.undetermined)
    check(lsops.lstsq(spread, b[mine], constraints=(B, c), rtol=1e-11).x, least_norm(A, B, b, c))


def regularization(A):
    x = np.ones(A.shape[1])
    b = A @ x + np.random.default_rng(0).normal(size=A.shape[0])
    spread, sigmas = lsops.mpi.rows(A[mine]), np.linalg.svd(dense(A), compute_uv=False)
    bounded = {"damps": [2, 1], "bounds": (-99, 99)}
    for options in {}, {"rule": "reml"}, {"noise": 20.0}, {"M": "diagonal"}, bounded:
        fit = lsops.regularize(spread, b[mine], rtol=1e-10, **options)
        check(fit.x, lapack(A, b, fit.damp))
        assert fit.edf == pytest.approx(np.sum(sigmas**2 / (sigmas**2 + fit.damp**2)), rel=0.2)


def failures(A, b):
    spread, is_last = lsops.mpi.rows(A[mine]), comm.rank == comm.size - 1
    blamed = f"on rank {comm.size - 1}: "
    with pytest.raises(ValueError, match=blamed + "A must be finite"):
        lsops.mpi.rows(A[mine] * (np.nan if is_last else 1))
    for solve in (lsops.lsqr, lsops.lstsq):
        with pytest.raises(ValueError, match=blamed + "b must have shape"):
            solve(spread, b[mine][: -1 if is_last else None])
    with pytest.raises(ValueError, match=blamed + "atol must be"):
        lsops.lsqr(spread, b[mine], atol=-1 if is_last else 1)
    if comm.size > 1:
        with pytest.raises(ValueError, match="all ranks must agree"):
            lsops.mpi.rows(sp.eye_array(3 + is_last))
        with pytest.raises(ValueError, match="all ranks must agree"):
            lsops.lsqr(spread, b[mine], M="ichol" if is_last else None)

    def stop(state):
        raise StopIteration

    assert lsops.lsqr(spread, b[mine], callback=stop if is_last else None).itn == 1
    reads = iter(range(999))
    vanishing = lsops.RowBlocks(lambda i: A[mine] if next(reads) < 5 or not is_last else None, 1)
    with pytest.raises(TypeError, match=blamed + "block 0"):
        lsops.lsqr(lsops.mpi.rows(vanishing), b[mine])


def inputs(A, b):
    b = np.column_stack([b, b, b])
    b[0, 0] = b[299, 1] = np.nan  # so the ranks differ in which columns are alike
    x = lsops.lstsq(lsops.mpi.rows(A[mine]), b[mine], missing="drop", rtol=1e-11).x
    for j, kept in enumerate(np.isfinite(b).T):
        check(x[:, j], lapack(dense(A)[kept], b[kept, j]))
    if comm.size > 1:
        with pytest.raises(ValueError, match="another order"):
            lsops.mpi.rows(pd.DataFrame(np.eye(2), columns=list("ab" if comm.rank else "ba")))


def large_messages(A, b):
    """Pieces of 1000 values stand for those of 2²⁶."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ranks, "_PIECE", 1000)
        patch.setattr(memory, "shared_limits", lambda: {"machine": 2**30, comm.rank: 2**29})
        spread = lsops.mpi.rows(A[mine])
        assert spread.storage.comm.capacity() == min(2**30 // comm.size, 2**29)
        for options in ({"method": "qr"}, {"method": "cholesky"}, {"M": "sketch"}):
            check(lsops.lstsq(spread, b[mine], rtol=1e-11, **options).x, lapack(A, b))
    team = ranks.Ranks(MPI.COMM_WORLD)
    assert team.combined([comm.rank], list.__add__) == [*range(comm.size)]
    if comm.size > 1:
        with pytest.raises(ValueError, match="on rank 0: "):
            team.combined(np.ones(2 + comm.rank), np.add)


if __name__ == "__main__":
    warnings.simplefilter("error")
    comm, rng = Counting(), np.random.default_rng(0)
    cuts = {1: [0, 300], 2: [0, 40, 300], 3: [0, 170, 170, 300]}[comm.size]
    mine = slice(*cuts[comm.rank : comm.rank + 2])
    solvers(random_sparse(rng, 300, 130, complex, 0.02), normal(rng, 300))
    front_door(deficient(rng, 300, 60, 57), normal(rng, 300), rng.uniform(0.5, 2, 300))
    failures(random_sparse(rng, 300, 130), normal(rng, 300))
    regularization(random_sparse(rng, 300, 40))
    inputs(random_sparse(rng, 300, 20), normal(rng, 300))
    large_messages(random_sparse(rng, 300, 130), normal(rng, 300))
    print("finished")
