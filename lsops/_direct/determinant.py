"""The logarithm of the product of the nonzero eigenvalues of TᴴT, on the constraints' null space.

Let K be the augmented system on the independent columns and the independent constraints B, and let
N be the null vectors that are the identity on the dependent columns. The product is::

    |det K| · det(NᴴN) / det(BBᴴ)

and det K is the product of the pivots of a core.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._compiled.jit import Array
from .._compiled.vectors import EPS
from .._errors import NumericalError
from .._factor.analyses import Analyses
from .._factor.triangular.by_blocks import BlockTriangle
from .._factor.triangular.selected_inverse import diagonal
from .._sparse.rows import Rows
from .cores.base import Core, Options
from .cores.constrained import Constrained
from .cores.peeled import Peeled
from .cores.woodbury import WoodburyUpdate
from .methods import make_core
from .undetermined import NullBasis


def logdet(core: Core, null: NullBasis | None) -> tuple[float, int]:
    """Return that logarithm and the number of eigenvalues, from a Cholesky or QR core."""
    total, constraints = _of_system(core)
    if constraints.size:
        total -= _of_gram(core.T.selected(constraints).adjoint)
    if null is not None and null.pivots.size:
        total += _of_gram(Rows.of(sp.csr_array(null.N).sorted_indices())) + 2 * null.log_shrinkage
    return total, core.T.n - core.dependent.size - constraints.size


def _log_squares(values: Array) -> float:
    return 2 * float(np.log(abs(values)).sum())


def _of_gram(M: Rows) -> float:
    """Return ``log det MᴴM`` for independent columns."""
    core = make_core(M, Options("qr", Analyses(), EPS, EPS))
    if core.dependent.size:
        raise NumericalError(
            "the determinant is lost in rounding, as the constraints are nearly dependent; "
            "remove the redundant ones, or set a larger rcond"
        )
    return _of_system(core)[0]


def _of_system(core: Core) -> tuple[float, Array]:
    """Return ``log |det K|``, and the rows of T that are the constraints in K."""
    if isinstance(core, WoodburyUpdate):
        return _of_update(core)
    if isinstance(core, Constrained):
        pivoted, rank = core.pivoted, core.pivoted.rank
        rows, scale = pivoted.row_order[:rank], np.delete(pivoted.scale, core.dependent)
        divisors = np.concatenate([pivoted.R.reciprocals[:rank], core.units[rows, 0], scale])
        return _of_system(core.inner)[0] - _log_squares(divisors), rows
    if isinstance(core, Peeled):
        total, none = _of_system(core.inner)
        return total - _log_squares(core.found.R.reciprocals[: core.found.rows.size]), none
    factor, none = core.triangular()
    assert isinstance(factor.R, BlockTriangle)
    pivots = diagonal(factor.R) / factor.scale[factor.order]
    return _log_squares(pivots[~factor.dependent]), none


def _of_update(core: WoodburyUpdate) -> tuple[float, Array]:
    """Multiply by the determinant of the small system, which is the Schur complement in K."""
    total, constraints = _of_system(core.base)
    kept = np.arange(core.rows.size)
    if count := core.redundancies.shape[1]:
        # Leaving out a row for each null vector multiplies the product by their squared minor.
        triangle, order = scipy.linalg.qr(core.redundancies.T, mode="r", pivoting=True)
        total, kept = total + _log_squares(triangle.diagonal()), order[count:]
    total += _log_squares(core.pivots) - _log_squares(core.units[kept])
    rows = core.rows[kept]
    return total, np.concatenate([core.base_rows[constraints], rows[core.is_constraint[rows]]])
