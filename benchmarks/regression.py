"""`lsops.sklearn.LeastSquares` beside sparse ``Ridge``, and `covariance` beside the fit."""

import time
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import CHOSEN, Table, race
from scipy.linalg import norm
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.linear_model import Ridge

import lsops
from lsops.sklearn import LeastSquares

SCALE = float(CHOSEN[0]) if CHOSEN else 1.0
ALPHA = 1.0
RIDGE_TOL = 1e-10


def designs() -> dict[str, tuple[Any, Any]]:
    # Ridge takes many minutes on all of `effects`.
    effects, words = lsops.gallery.effects(SCALE / 10), lsops.gallery.words(SCALE)
    # The estimators bring their own intercept and ridge, so that column and those rows go.
    texts = np.flatnonzero(np.diff(words.A.indptr) > 1)
    return {"effects": (effects.A[:, 1:], effects.b), "words": (words.A[texts], words.b[texts])}


def corrected(X: Any, y: Any, coef: Any) -> Any:
    """Take a Newton step by SciPy alone, from a gradient that is formed in extra precision."""
    n, means = X.shape[1], X.mean(axis=0)
    r = y - X.astype(np.longdouble) @ coef
    gradient = (X.T.astype(np.longdouble) @ (r - r.mean()) - ALPHA * coef).astype(float)
    scales = 1 / (X.power(2).sum(axis=0) - len(y) * means**2 + ALPHA)

    def hessian(v: Any) -> Any:
        fit = X @ v
        return X.T @ (fit - fit.mean()) + ALPHA * v

    H = LinearOperator((n, n), hessian, dtype=float)
    return coef + cg(H, gradient, rtol=1e-4, maxiter=500, M=sp.diags_array(scales))[0]


def ridge() -> None:
    """Time Ridge once, as it is slow, with the solver that it picks for sparse X."""
    titles = "design", "seconds", "error in `coef_`", "`Ridge`, seconds", "its error", "speed-up"
    table = Table("ridge", *titles)
    for name, (X, y) in designs().items():
        ours, theirs = LeastSquares(ALPHA), Ridge(ALPHA, tol=RIDGE_TOL)
        (seconds,) = race(partial(ours.fit, X, y))
        start = time.perf_counter()
        theirs.fit(X, y)
        its_seconds = time.perf_counter() - start
        truth = corrected(X, y, ours.coef_)
        error, its_error = (float(norm(m.coef_ - truth) / norm(truth)) for m in (ours, theirs))
        table.row(name, seconds, error, its_seconds, its_error, its_seconds / seconds)
    table.publish()


def clustered() -> None:
    A, b, _ = lsops.gallery.effects(SCALE)
    workers = A.indices[A.indptr[:-1] + 6]  # the level of the largest factor
    residual = lsops.lstsq(A, b).residual
    fit, errors = race(
        partial(lsops.lstsq, A, b),
        partial(
            lsops.covariance, A, residual, columns=range(1, 6), kind="cluster", clusters=workers
        ),
    )
    table = Table("covariance", "task on `effects`", "seconds", "the fit's seconds", "ratio")
    table.row("five clustered errors", errors, fit, errors / fit)
    table.publish()


if __name__ == "__main__":
    ridge()
    clustered()
