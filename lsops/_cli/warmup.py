"""Small problems that between them call the kernels of ordinary use."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from .. import cgls, condest, gallery, irls, least_squares, lsmr, lsqr, lstsq, pinv, regularize
from .._direct.methods import METHODS
from ..precond._base import BUILDERS

# Each has a structure with kernels of its own, at a scale at which the planner turns to them.
_STRUCTURED = (
    (gallery.grid3d, 0.1),
    (gallery.panel, 0.1),
    (gallery.advection, 0.1),
    (gallery.batch, 0.01),
    (gallery.bundle, 0.01),
    (gallery.unwrapping, 0.1),
)


def warm_up(dtype: type) -> Iterator[str]:
    """Compile for vectors of this type, yielding the name of each part when it is done."""
    A, b, _ = gallery.surface(scale=0.15)
    A = A.astype(dtype)
    small, short, _ = gallery.surface(scale=0.005)
    small = small.astype(dtype)
    for solve in (lsqr, lsmr, cgls):
        solve(A, b, 0, 0, 0, 0, 2)  # large enough for threads
        for M in (None, "diagonal"):
            solve(small, short, 0.1, 0, 0, 0, 20, M=M)
    lsqr(small, short, 0, 0, 0, 0, 2, calc_var=True)
    yield "solvers"
    for name in BUILDERS:
        lsqr(small, short, M=name)
    yield "preconditioners"
    for method in METHODS:
        pinv(small, method=method, keep_q=method == "qr" or None).solve(short)
    F = pinv(A, method="cholesky")
    F.variances(), F.solve(b, rtol=1e-8)
    unit = sp.eye_array(500, dtype=dtype, format="csr")
    pinv(sp.vstack([unit, 1e4 * (unit[1:] - unit[:-1])])).leverage(unit)  # in twice the precision
    with suppress(ImportError):
        pinv(small, method="cholesky", ordering="metis")
    lstsq(*(part.astype(dtype) for part in gallery.panel(scale=0.01)[:2]), method="qr")
    yield "factorizations"
    for M in ("diagonal", "ichol", "amg"):
        lstsq(A, b, M=M)
    lstsq(A, b)
    for narrow in (small[:20, :5].toarray(), small[:20, :20] + sp.eye_array(20)):
        lstsq(narrow, short[:20])
    for family, scale in _STRUCTURED:
        lstsq(*(part.astype(dtype) for part in family(scale)[:2]))
    for rows in (small, A):
        lstsq(rows, rows @ np.ones(rows.shape[1]), damp=1.0, M="diagonal")
    condest(small)
    regularize(small, short, damps=[1.0])
    regularize(unit, np.arange(500) % 7, L=unit[1:] - unit[:-1], rule="reml", damps=[1.0])
    yield "lstsq and statistics"
    if dtype is float:
        lstsq(small, short, bounds=(0, np.inf))
        lstsq(small[:20, :5], short[:20], bounds=(0, np.inf))
        irls(small, short)
        least_squares(
            lambda x: small @ x - short, np.zeros(small.shape[1]), jac_sparsity=small, max_nfev=2
        )
        least_squares(lambda x: np.append(np.exp(x) - 2, 1), np.ones(2), bounds=(0, 9))
        yield "bounded, robust and nonlinear fits"
