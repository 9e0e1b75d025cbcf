"""The solvers that a Python user would otherwise choose, and a fair way to time any solver.

They need the ``bench`` extra, and SuiteSparse (Debian's libsuitesparse-dev) to build it. A peer
raises if it does not apply to a problem.
"""

import math
import multiprocessing
import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
import pyamg
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as linalg
from common import fit_error

from lsops import gallery

Solver = Callable[..., Any]
TARGET, PATIENCE = 1e-8, 10.0


def _via_gram(factorize: Callable[[Any], Solver], A: Any, b: Any) -> Any:
    """Solve the smaller normal equations, shifted to survive any rank, and refine twice."""
    is_wide = A.shape[1] > A.shape[0]
    gram = (A @ A.T if is_wide else A.T @ A).tocsc()
    diagonal = gram.diagonal()
    inverse = factorize(
        sp.csc_matrix(gram + sp.diags_array(np.where(diagonal, 1e-14 * diagonal, 1)))
    )
    x, residual = np.zeros(A.shape[1]), b
    for left in (2, 1, 0):
        x += A.T @ inverse(residual) if is_wide else inverse(A.T @ residual)
        residual = b - A @ x if left else residual
    return x


def cholmod(A: Any, b: Any) -> Any:
    import sksparse.cholmod

    return _via_gram(sksparse.cholmod.cholesky, A, b)


def spqr(A: Any, b: Any) -> Any:
    import sparseqr

    return sparseqr.solve(sp.coo_matrix(A), b)


def superlu(A: Any, b: Any) -> Any:
    symmetric = {"SymmetricMode": True}
    return _via_gram(lambda G: linalg.splu(G, "MMD_AT_PLUS_A", 0, options=symmetric).solve, A, b)


def pardiso(A: Any, b: Any) -> Any:
    import pymklpardiso as mkl

    def factorize(G: Any) -> Solver:
        return mkl.PardisoSolver(sp.triu(G, format="csr"), mkl.MTYPE_REAL_SYM_POSDEF).solve

    return _via_gram(factorize, A, b)


def qdldl(A: Any, b: Any) -> Any:
    from qdldl import Solver

    return _via_gram(lambda G: Solver(G).solve, A, b)


def banded(A: Any, b: Any) -> Any:
    def factorize(G: Any) -> Solver:
        upper = sp.triu(G, format="coo")
        if (width := int((offsets := upper.col - upper.row).max())) > 50:
            raise ValueError("the band is too wide")
        band = np.zeros((width + 1, G.shape[0]), order="F")
        band[offsets, upper.row] = upper.data
        factor = scipy.linalg.cholesky_banded(band, True, True, False), True
        return partial(scipy.linalg.cho_solve_banded, factor, check_finite=False)

    return _via_gram(factorize, A, b)


def approx_chol_cg(A: Any, b: Any, tol: float) -> Any:
    import approx_chol

    if np.diff(A.indptr).max() > 2:
        raise ValueError("the rows are not edges")
    laplacian = (A.T @ A).tocsr().sorted_indices()
    M = approx_chol.factorize(laplacian)
    return linalg.cg(laplacian, A.T @ b, rtol=tol, maxiter=10**4, M=M)[0]


def within(A: Any, b: Any, tol: float) -> Any:
    from within import LsmrOptions, solve

    levels = A.indices.reshape(len(b), -1)
    starts = np.r_[0, levels.max(axis=0)[:-1] + 1]
    if (A.data != 1).any() or (levels.min(axis=0) < starts).any():
        raise ValueError("the columns are not runs of indicators")
    options = LsmrOptions(tol=tol, maxiter=10**4)
    x = solve((levels - starts).astype(np.uint32, order="F"), b, options=options).x
    return np.pad(x, (0, A.shape[1] - len(x)))


def scipy_lsqr(A: Any, b: Any, tol: float) -> Any:
    return linalg.lsqr(A, b, 0, tol, tol, 0, 10**6)[0]


def scaled_lsmr(A: Any, b: Any, tol: float) -> Any:
    lengths = linalg.norm(A, axis=0)
    D = sp.diags_array(1 / (lengths + (lengths == 0)))
    return D @ linalg.lsmr(A @ D, b, 0, tol, tol, 0, 10**6)[0]


def amg_cg(A: Any, b: Any, tol: float) -> Any:
    hierarchy = pyamg.smoothed_aggregation_solver(sp.csr_matrix(A.T @ A))
    return hierarchy.solve(A.T @ b, tol=tol, maxiter=10**4, accel="cg")


ITERATIVE = (within, approx_chol_cg, scaled_lsmr, amg_cg, scipy_lsqr)
THREADED = (cholmod, pardiso, spqr)
ALL = (
    banded,
    within,
    approx_chol_cg,
    cholmod,
    scaled_lsmr,
    pardiso,
    qdldl,
    spqr,
    superlu,
    amg_cg,
    scipy_lsqr,
)


class Entry(NamedTuple):
    """A solver with the settings that suit it best on some problem."""

    seconds: float  #: inf if it was too slow, NaN if it was wrong or did not apply
    solver: Solver
    one_thread: bool = False


def tuned(solver: Solver, problem: gallery.Problem, patience: float, budget: float = 0.3) -> Entry:
    """Time a solver to a fit error of `TARGET`, set-up included, repeating within a `budget`.

    Iterative peers get the loosest tolerance that suffices, and threaded ones the better of one
    thread and all.
    """
    tolerances = (1e-8, 1e-10, 1e-12, 1e-14) if solver in ITERATIVE else ()
    for variant in [partial(solver, tol=tol) for tol in tolerances] or [solver]:
        best = rerun(Entry(math.nan, variant, solver in THREADED), problem, patience, budget)
        if not math.isnan(best.seconds):
            break
    if solver in THREADED:
        rival = rerun(
            Entry(math.nan, solver), problem, float(np.fmin(patience, best.seconds)), budget
        )
        best = rival if rival.seconds < best.seconds else best
    return best


def seconds(solver: Solver, problem: gallery.Problem, patience: float = PATIENCE) -> float:
    return tuned(solver, problem, patience).seconds


def rerun(entry: Entry, problem: gallery.Problem, patience: float, budget: float) -> Entry:
    """Time it in a process of its own, which is killed if a run outlasts the `patience`."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    arguments = entry, problem, budget, sender
    child = multiprocessing.get_context("fork").Process(target=_measure, args=arguments)
    child.start()
    sender.close()
    best = math.inf
    try:
        receiver.recv()  # it has warmed up
        while receiver.poll(patience + 0.02 + problem.A.nnz * 5e-9):  # it checks its answer too
            best = float(np.minimum(best, receiver.recv()))
    except EOFError:
        best = best if best < math.inf else math.nan
    child.kill()
    child.join()
    return entry._replace(seconds=best)


def _measure(entry: Entry, problem: gallery.Problem, budget: float, sender: Connection) -> None:
    if entry.one_thread:  # its libraries have not been loaded yet, so they will see these
        os.environ |= dict.fromkeys(
            ["OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"
        )
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    with suppress(Exception):
        entry.solver(*gallery.surface(scale=0.0005)[:2])
    sender.send(None)
    spent = 0.0
    while spent < budget:
        start = time.perf_counter()
        x = entry.solver(problem.A, problem.b)
        elapsed = time.perf_counter() - start
        sender.send(elapsed if fit_error(problem, x) <= TARGET else math.nan)
        spent += elapsed


def show(time: float) -> Any:
    """Return a time as milliseconds for a table."""
    return (
        "fails"
        if math.isnan(time)
        else f"> {1000 * PATIENCE:.0f}"
        if math.isinf(time)
        else 1000 * time
    )
