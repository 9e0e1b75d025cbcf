"""The assembly of a core: dense rows left out, constraints eliminated, and the rest factored."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._compiled import blas, scratch
from .._compiled.jit import Array
from .._compiled.vectors import noise, norm, reciprocal
from .._errors import NumericalError
from .._factor.cholesky.dense import dense_cholesky, suits_dense
from .._factor.rank import ILL_CONDITIONED
from .._sparse.rows import Rows
from .._symbolic.dense_rows import dense_rows
from .augmented_system import solve_refined
from .cores.augmented import Augmented
from .cores.base import Core, FactoredCore, Options
from .cores.cholesky import CholeskyCore, cholesky_core
from .cores.constrained import Constrained
from .cores.lu import PetersWilkinson
from .cores.peeled import peeled_qr_core
from .cores.qr import qr_core
from .cores.woodbury import WoodburyUpdate
from .selected import innermost

_RELIABLE = 1e-3  # the largest contraction for which "auto" stays with Cholesky
_CHEAP_FLOPS = 1e10  # of a factor that dense rows have filled
_CLEARLY_REGULAR = 1e-5  # a least singular value that no rounding in TᴴT could feign


def make_core(T: Rows, options: Options, is_constraint: Array | None = None) -> Core:
    """Return a core for T, whose constraint rows are in the mask."""
    is_constraint = np.zeros(T.m, bool) if is_constraint is None else is_constraint
    if np.count_nonzero(is_dense := dense_rows(T)):
        kept = np.flatnonzero(~is_dense)
        # The sparse rows alone may be far worse conditioned than T. Then all must be factored.
        with suppress(NumericalError):
            base = _without_update(T.selected(kept), options.without_rhs(), is_constraint[kept])
            if _can_update(base) or T.m * T.n**2 > _CHEAP_FLOPS:
                with blas.suited_to(float(T.n) * np.count_nonzero(is_dense) ** 2):
                    return verified(WoodburyUpdate(base, kept, T, is_constraint, options.rcond))
    return _without_update(T, options, is_constraint)


def _can_update(base: Core) -> bool:
    """Say whether an update is safe, as it decides the rank by norms that light rows escape."""
    if not isinstance(core := innermost(base), FactoredCore):
        return True
    return core.factor.levels is None and core.factor.sigma > ILL_CONDITIONED


def verified(core: Core) -> Core:
    """Return the core, having made it solve a problem whose answer is known."""
    scale = reciprocal(core.T.column_norms)[:, None]
    truth = noise(core.T.n, 1, core.T.data.dtype) * np.minimum(scale, core.scale[:, None])
    truth[core.dependent] = 0
    F = core.T.dot(truth)
    X = solve_refined(core, F, np.zeros_like(truth))[1]
    if not norm(core.T.dot(X) - F) <= 1e-12 * norm(F):
        raise NumericalError(
            "the first rows are too ill conditioned to update; factor all the rows together"
        )
    return core


def _without_update(T: Rows, options: Options, is_constraint: Array) -> Core:
    if np.count_nonzero(is_constraint):
        return Constrained(
            T,
            is_constraint,
            options.constraint_rcond,
            lambda rest: make_core(rest, options.without_rhs()),
        )
    return METHODS[options.method](T, options)


def _auto(T: Rows, options: Options) -> Core:
    """Take Cholesky, which never costs more than QR, wherever it is as accurate."""
    if options.keep_q:
        return qr_core(T, options)
    with suppress(NumericalError):
        if (
            suits_dense(T)
            and isinstance(options.analyses.ordering, str)
            and not scratch.takes_all()
        ):
            factor = dense_cholesky(T)
            if factor is not None and factor.sigma > max(_CLEARLY_REGULAR, 30 * options.rcond):
                return CholeskyCore(T, factor)
        elif (core := cholesky_core(T, options, tries=1)).contraction < _RELIABLE:
            return core
    return qr_core(T, options)


METHODS: dict[str, Callable[[Rows, Options], Core]] = {
    "auto": _auto,
    "cholesky": cholesky_core,
    "qr": peeled_qr_core,
    "lu": lambda T, options: PetersWilkinson(T, options, make_core),
    "augmented": Augmented,
}
