"""A point of the region, found without regard to K, so that its units cannot matter."""

from collections.abc import Callable

import numpy as np

from ..._compiled.jit import Array
from ..._operators.sparse import SparseMatrix
from ..._sparse.rows import Rows
from .model import Guess, Model, Point, scaled_ends

#: Minimises a model that has bounds alone.
Minimiser = Callable[[Model], Point]

_REPEATS = 4
_CLEAR = 1000  # margins, by which a row must miss to be called a contradiction


def nearest(model: Model, x: Array, minimise: Minimiser) -> tuple[Array, int | None]:
    """Bring Bx as near to its ends as the bounds let, and name a row if it clearly misses.

    That is a fit with bounds alone, for the equilibrated B and a slack in each row. Its rounding
    is that of the longest move, so it is repeated for what is left.
    """
    (n, p), even, x = (model.n, model.B.m), model.equilibrated, model.clipped(x)
    slacks = Rows.identity(p, float, -1.0)
    K = SparseMatrix.of(Rows.stacked(even.B.transposed(), slacks).transposed())
    is_used, units = K.storage.column_norms > 0, np.append(1 / even.columns, even.rows)
    norms = np.where(is_used, K.storage.column_norms, 1.0)
    for count in range(_REPEATS):
        values, margins = model.values(x), np.append(np.zeros(n), model.margins(x)[n:])
        with np.errstate(over="ignore"):  # rows that disagree by rounding get some room
            lower = np.where(is_used, units * (model.lower - values - count * margins / 4), 0)
            upper = np.where(is_used, units * (model.upper - values + count * margins / 4), 0)
        if ((misses := abs(np.clip(0, lower, upper))) <= units * margins).all():
            break
        size = float(misses.max())
        fit = Model(K, norms, np.zeros(p), Rows.empty(n + p), *scaled_ends(lower, upper, 1 / size))
        change = fit.clipped((point := minimise(fit)).x)
        x = model.clipped(x + (size * change / units)[:n])
        left = size * abs(fit.residual(change))
        noise = size * (10 * point.error + 1e-9 * abs(change).max())
        if left.max() > noise + _CLEAR * (units * model.margins(x))[n:].max():
            return x, int(left.argmax())
    return x, None


def feasible_guess(model: Model, guess: Guess, minimise: Minimiser) -> Guess | None:
    """Return a point of the region near the guess, with the same working set if it can be."""
    if not model.B.m:
        return guess._replace(x=model.placed(model.clipped(guess.x), guess.active))
    x, row = nearest(model.on_face(guess.active), guess.x, minimise)
    if row is None:
        return guess._replace(x=x)
    x, row = nearest(model, guess.x, minimise)
    return model.touching(x) if row is None else None
