"""The solvers that a Python user would otherwise choose, and a fair way to time any solver.

CHOLMOD and SPQR need SuiteSparse (Debian's libsuitesparse-dev) and the ``bench`` extra.
"""

import math
import multiprocessing
import os
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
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


def scipy_lsqr(A: Any, b: Any, tol: float) -> Any:
    return linalg.lsqr(A, b, 0, tol, tol, 0, 10**6)[0]


def scaled_lsmr(A: Any, b: Any, tol: float) -> Any:
    lengths = linalg.norm(A, axis=0)
    D = sp.diags_array(1 / (lengths + (lengths == 0)))
    return D @ linalg.lsmr(A @ D, b, 0, tol, tol, 0, 10**6)[0]


def amg_cg(A: Any, b: Any, tol: float) -> Any:
    import pyamg

    hierarchy = pyamg.smoothed_aggregation_solver(sp.csr_matrix(A.T @ A))
    return hierarchy.solve(A.T @ b, tol=tol, maxiter=10**4, accel="cg")


def seconds(solver: Solver, problem: gallery.Problem, patience: float = PATIENCE) -> float:
    """Return the time to a fit error of `TARGET`, set-up included; inf if slow, NaN if wrong.

    Iterative peers get the loosest tolerance that suffices. SuiteSparse gets the better of one
    thread and all.
    """
    if solver in (scipy_lsqr, scaled_lsmr, amg_cg):
        for tol in (1e-8, 1e-10, 1e-12, 1e-14):
            if not math.isnan(
                time := _isolated(partial(solver, tol=tol), problem, patience, False)
            ):
                break
        return time
    settings = (True, False) if solver in (cholmod, spqr) else (False,)
    return float(np.fmin.reduce([_isolated(solver, problem, patience, one) for one in settings]))


def _isolated(solver: Solver, problem: gallery.Problem, patience: float, one_thread: bool) -> float:
    receiver, sender = multiprocessing.Pipe(duplex=False)
    arguments = solver, problem, one_thread, sender
    child = multiprocessing.get_context("fork").Process(target=_measure, args=arguments)
    child.start()
    sender.close()
    best = math.inf
    try:
        receiver.recv()  # it has warmed up
        while receiver.poll(patience):
            best = float(np.minimum(best, receiver.recv()))
    except EOFError:
        best = best if best < math.inf else math.nan
    child.kill()
    child.join()
    return best


def _measure(
    solver: Solver, problem: gallery.Problem, one_thread: bool, sender: Connection
) -> None:
    if one_thread:  # SuiteSparse has not been loaded yet, so it will see these
        os.environ |= {"OMP_THREAD_LIMIT": "1", "OPENBLAS_NUM_THREADS": "1"}
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    solver(*gallery.surface(scale=0.0005)[:2])
    sender.send(None)
    spent, runs = 0.0, 0
    while runs < 50 and (spent < 0.3 or (runs < 3 and spent < 4)):
        start = time.perf_counter()
        x = solver(problem.A, problem.b)
        elapsed = time.perf_counter() - start
        sender.send(elapsed if fit_error(problem, x) <= TARGET else math.nan)
        spent, runs = spent + elapsed, runs + 1


def show(time: float) -> Any:
    """Return a time as milliseconds for a table."""
    return (
        "fails"
        if math.isnan(time)
        else f"> {1000 * PATIENCE:.0f}"
        if math.isinf(time)
        else 1000 * time
    )
