"""The complete Cholesky factor of the normal matrix."""

from typing import Any

from .._factor.cholesky.factorize import gram_cholesky
from .._factor.plans import Analyses
from .._factor.qr import factorize as drivers
from .._operators import checks
from .._operators.convert import as_operator
from .._operators.gram import scaled_gram
from .._symbolic.ordering import check_ordering
from ._base import Preconditioner, register
from ._factored import Factored, read, without_dense_rows


@register
def cholesky(A: Any, *, damp: float = 0.0, ordering: Any = "auto") -> Preconditioner:
    """Precondition by the Cholesky factor of ``AᴴA + damp²I``.

    A solver then needs only a few iterations, for A and for matrices near it. Directions that
    squaring A has lost are left to the iteration.

    Parameters
    ----------
    A : sparse or dense matrix, or row blocks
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
    >>> A, b, _ = lsops.gallery.grid2d(scale=0.01)
    >>> lsops.lsqr(A, b, M=lsops.precond.cholesky(A)).itn
    1
    """
    A = as_operator(A)
    check_ordering(ordering, A.shape[1])
    if A._is_streamed:
        gram, scale = scaled_gram(A, checks.nonnegative(damp, "damp"), "cholesky")
        return Factored(gram_cholesky(gram, scale, ordering), None, A.dtype, "cholesky")
    rows, dtype, rcond = read(A, damp, "cholesky")
    analyses = Analyses(ordering)
    factor, held = without_dense_rows(rows, lambda rows: drivers.cholesky(rows, analyses, rcond))
    return Factored(factor, held, dtype, "cholesky")
