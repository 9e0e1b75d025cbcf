"""The R of a sparse QR factorization."""

from typing import Any

from .._factor.plans import Analyses
from .._factor.qr import factorize as drivers
from .._symbolic.ordering import check_ordering
from ._base import Preconditioner, register
from ._factored import Factored, read, without_dense_rows


@register
def qr(A: Any, *, damp: float = 0.0, ordering: Any = "auto") -> Preconditioner:
    """Precondition by the R of ``[A; damp·I] = QR``.

    It costs several times as much as `cholesky`, and stays exact where A is ill conditioned.

    Parameters
    ----------
    A : sparse or dense matrix
    damp : float, optional
        The damping that the solver will use.
    ordering : str or array_like, optional
        As for `lsops.pinv`.

    Returns
    -------
    Preconditioner

    Examples
    --------
    >>> import lsops
    >>> A, b, _ = lsops.gallery.paige_saunders(40, 20, p=6)
    >>> lsops.lsqr(A, b, M=lsops.precond.qr(A)).itn
    1
    """
    rows, dtype, rcond = read(A, damp, "qr")
    check_ordering(ordering, rows.n)
    analyses = Analyses(ordering)
    factor, held = without_dense_rows(rows, lambda rows: drivers.qr(rows, analyses, rcond))
    return Factored(factor, held, dtype, "qr")
