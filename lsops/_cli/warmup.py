"""Small problems that between them call the kernels of ordinary use."""

from collections.abc import Iterator
from contextlib import suppress

import scipy.sparse as sp

from .. import cgls, condest, gallery, lsmr, lsqr, lstsq, pinv, regularize
from .._direct.methods import METHODS
from ..precond._base import BUILDERS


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
    pinv(A, method="cholesky").variances()
    with suppress(ImportError):
        pinv(small, method="cholesky", ordering="metis")
    lstsq(*(part.astype(dtype) for part in gallery.panel(scale=0.01)[:2]), method="qr")
    yield "factorizations"
    for M in ("diagonal", "ichol", "amg"):
        lstsq(A, b, M=M)
    lstsq(A, b)
    lstsq(*(part.astype(dtype) for part in gallery.panel(scale=0.05)[:2]))
    for narrow in (small[:20, :5].toarray(), small[:20, :20] + sp.eye_array(20)):
        lstsq(narrow, short[:20])
    condest(small)
    regularize(small, short, damps=[1.0])
    yield "lstsq and statistics"
