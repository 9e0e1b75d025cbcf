"""The sandwich covariance ``A⁺ΩA⁺ᴴ`` of chosen unknowns (MacKinnon and White, 1985).

For ν degrees of freedom and leverages h, Ω is ``‖r‖²/ν·I`` (classical), ``m/ν·diag|rᵢ|²`` (HC1),
``diag|rᵢ/(1 − hᵢ)|²`` (HC3), or a multiple of ``rrᴴ`` within each cluster.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled import memory, threads
from .._compiled.jit import Array
from .._compiled.vectors import column_norms, norm
from .._direct.undetermined import UNDETERMINED, listed
from .._errors import NumericalError
from .._operators import checks
from .._operators.convert import communicator_of, entries
from .._operators.labels import aligned, labels_of, labels_of_columns
from .._problem.problem import Problem, read_problem
from .._solvers.factored import can_factor, with_entries
from .._sparse.balance import is_stiff
from .clusters import read_clusters
from .influence import Factored, Partialled

_KINDS = dict.fromkeys(("classical", "HC1", "HC3", "cluster"))
_FEW = 256  # columns that are worth partialling out, where a factorization is possible
_COPIES = 8  # of their dense block, in the course of that
_BATCH_ENTRIES = 2**24
_EXACTLY_FITTED = 1e-9  # one less the leverage

#: Multiplies by an estimate of the covariance of the weighted observations.
Noise = Callable[[Array], Any]


def covariance(
    A: Any,
    residual: Any,
    *,
    columns: Any = None,
    kind: str = "classical",
    clusters: Any = None,
    weights: Any = None,
    workers: int | None = None,
) -> Array:
    """Return the covariance matrix of some unknowns of a least-squares fit.

    It costs one solve for each chosen column, however many others there are. The definitions
    are those of statsmodels, with the rank for the number of unknowns, and with rows of zero
    weight not counted.

    Parameters
    ----------
    A : matrix, operator or row blocks, shape (m, n)
    residual : array_like, shape (m,)
        ``b − Ax`` without weights, as `lstsq` returns it, from a fit without damping,
        constraints or bounds. NaN marks a row that ``missing="drop"`` left out.
    columns : sequence or slice, optional
        The unknowns: positions, a mask, or names if A is a DataFrame. The default is all.
    kind : {"classical", "HC1", "HC3", "cluster"}, optional
        ``"classical"`` assumes independent errors of equal variance, after weighting. ``"HC1"``
        and ``"HC3"`` allow unequal variances; ``"HC3"`` is the safer in small samples, but
        factors A to find the leverages. ``"cluster"`` allows any correlation within a cluster.
    clusters : array_like, shape (m,) or (m, 2), optional
        For ``"cluster"``, a label for each row. Two columns cluster in two ways at once.
    weights : optional
        Those of the fit. Only ``"classical"`` takes a matrix.
    workers : int, optional
        The most threads to use.

    Returns
    -------
    ndarray, shape (k, k)
        The standard errors are the roots of its diagonal.

    Warns
    -----
    RuntimeWarning
        If the data do not determine a chosen unknown or its variance. The message names it, and
        its row and column are NaN.

    References
    ----------
    MacKinnon and White (1985). Some heteroskedasticity-consistent covariance matrix estimators with
    improved finite sample properties. J. Econometrics 29.

    Cameron, Gelbach and Miller (2011). Robust inference with multiway clustering. J. Bus. Econ.
    Statist. 29.

    Examples
    --------
    >>> import lsops
    >>> A, b = [[1, 0], [1, 1], [1, 2], [1, 3]], [1, 2, 4, 4]
    >>> lsops.covariance(A, lsops.lstsq(A, b).residual, columns=[1], kind="HC1").round(4)
    array([[0.0412]])
    """
    communicator_of(A).require_alone(ValueError("covariance runs on a single process"))
    checks.choice(kind, "kind", _KINDS)
    if (kind == "cluster") != (clusters is not None):
        raise ValueError("kind='cluster' and clusters= must be given together")
    with threads.using(workers):
        problem = _read(A, residual, weights, clusters, kind)
        m, n = problem.shape
        names = None if problem.axes.columns is None else list(problem.axes.columns)
        chosen, order = np.unique(_read_columns(columns, n, names), return_inverse=True)
        groupings = [] if clusters is None else read_clusters(clusters, m, problem.S.ignored)
        block = _block(problem, chosen, kind, groupings, names)
    return block[np.ix_(order, order)].astype(problem.dtype, copy=False)


def _read(A: Any, residual: Any, weights: Any, clusters: Any, kind: str) -> Problem:
    if len(shape := np.shape(A)) != 2:
        raise ValueError(f"expected 2-D A, got shape {shape}")
    m = shape[0]
    values = checks.columns(residual, "residual", m, "rows of A", gaps=True)
    if values.shape[1] != 1:
        raise ValueError(f"residual must be a single vector, got shape {values.shape}")
    named = {"residual": residual, "weights": weights, "clusters": clusters}
    labels = {name: labels_of_columns(given, m).rows for name, given in named.items()}
    aligned("row", {"A": labels_of(A).rows} | labels)
    problem = read_problem(A, values, weights=weights, drops_missing=bool(np.isnan(values).any()))
    if problem.is_in_pairs:
        raise TypeError("for real unknowns, stack the real and imaginary parts of A and residual")
    if problem.S.is_matrix and kind != "classical":
        raise ValueError(f"kind={kind!r} needs a weight for each row, and not a matrix of them")
    if kind == "HC3":
        entries(problem.A, "kind='HC3'")
    return problem


def _read_columns(columns: Any, n: int, names: list[Any] | None) -> Array:
    if columns is None or isinstance(columns, slice):
        return np.arange(n)[slice(None) if columns is None else columns]
    chosen = np.atleast_1d(columns)
    if chosen.dtype == bool and chosen.shape == (n,):
        return np.flatnonzero(chosen)
    if names is not None and chosen.dtype.kind in "OU" and chosen.ndim == 1:
        for name in chosen.tolist():
            if (count := names.count(name)) != 1:
                raise ValueError(f"A has {count or 'no'} columns named {name!r}")
        return np.array([names.index(name) for name in chosen.tolist()], np.intp)
    is_integer = chosen.dtype.kind in "iu" or not chosen.size
    if chosen.ndim > 1 or not is_integer or ((chosen < -n) | (chosen >= n)).any():
        raise ValueError(
            f"columns must be integers from {-n} to {n - 1}, a mask of {n} booleans, a slice, "
            "or names in a DataFrame"
        )
    return np.arange(n)[chosen.astype(np.intp)]


def _block(
    problem: Problem,
    chosen: Array,
    kind: str,
    groupings: list[tuple[float, Array]],
    names: list[Any] | None,
) -> Array:
    k, r = chosen.size, problem.weighted_b[:, 0]
    advice = "choose fewer with columns=, or use lsops.variances for the diagonal"
    memory.require(3 * r.itemsize * k * k, f"the covariance of {k:,} unknowns", advice)
    block = np.zeros((k, k), r.dtype)
    if not k:
        return block
    source = _influence(problem, chosen, needs_factor=kind == "HC3")
    rows, flaws = problem.S.observations(), np.zeros((2, k), bool)
    if rows <= source.rank:
        raise ValueError(f"{rows} rows of rank {source.rank} leave no degrees of freedom")
    fitted = np.zeros(0, np.intp)
    if isinstance(source, Factored) and kind == "HC3":
        slack = 1 - source.leverage()
        fitted = np.flatnonzero(slack < _EXACTLY_FITTED)
        slack[fitted] = np.inf
        noise = _independent(abs(r / slack) ** 2)
    elif kind == "cluster":
        noise = _clustered(r * math.sqrt((rows - 1) / (rows - source.rank)), groupings)
    else:
        squares = abs(r) ** 2 * rows if kind == "HC1" else np.array([norm(r) ** 2])
        noise = _independent(squares / (rows - source.rank))

    size = max(_BATCH_ENTRIES // max(problem.shape), 8)
    for first in range(0, k, size):
        batch = slice(first, first + size)
        Z, flaws[0, batch] = source.columns(batch)
        if fitted.size:
            flaws[1, batch] = np.linalg.norm(Z[fitted], axis=0) > 1e-7 * column_norms(Z)
        block[:, batch] = Z.conj().T @ noise(Z) if k <= size else source.estimates(noise(Z))
    block = (block + block.conj().T) / 2
    flaws[1] &= ~flaws[0]
    for is_flawed, cause in zip(flaws, _FLAWS, strict=True):
        if is_flawed.any():
            block[is_flawed] = block[:, is_flawed] = np.nan
            warnings.warn(cause.format(listed(chosen[is_flawed], names)), RuntimeWarning, 3)
    return block


_FLAWS = (
    UNDETERMINED + "; the covariances are NaN",
    "HC3 is undefined for {}, which a row of leverage 1 bears on; the covariances are NaN",
)


def _influence(problem: Problem, chosen: Array, *, needs_factor: bool) -> Partialled | Factored:
    (m, n), k = problem.shape, chosen.size
    size = _COPIES * problem.b.itemsize * max(m, n) * k
    is_few = k <= min(_FEW, n / 2) and size < memory.capacity() / 2
    storage = problem.storage
    if needs_factor or (storage.has_matrix and (not is_few or is_stiff(storage.matrix))):
        return Factored(problem, chosen)
    memory.require(size, f"a block of {k:,} columns", "choose fewer with columns=")
    try:
        return Partialled(problem, chosen)
    except NumericalError:  # it needs coefficients that can be rounded, and a factor does not
        if not can_factor(problem):
            raise
    return Factored(with_entries(problem), chosen)


def _independent(variances: Array) -> Noise:
    return lambda Z: variances[:, None] * Z


def _clustered(r: Array, groupings: list[tuple[float, Array]]) -> Noise:
    """Take ``rrᴴ`` within each cluster, and add the groupings up with their factors."""
    pointers = np.arange(r.size + 1)
    scores = [(factor, sp.csr_array((r, codes, pointers))) for factor, codes in groupings]
    return lambda Z: sum(R @ (factor * (R.T.conj(copy=False) @ Z)) for factor, R in scores)
