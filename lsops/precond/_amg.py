"""Smoothed-aggregation multigrid (Vaněk, Mandel and Brezina, 1996) on ``G = AᴴA``.

PyAMG's aggregates give a tentative prolongator P₀. Then ``P = (I − ωD⁻¹G)P₀``, for the absolute row
sums D, and the next level is ``PᴴGP``. The smoother is Gauss–Seidel.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._compiled import blas
from .._compiled.jit import Array, kernel, plain
from .._compiled.lanes import bind, load, store
from .._compiled.lazy import imported
from .._compiled.vectors import reciprocal, scale_rows
from .._operators import checks
from .._operators.gram import scaled_gram
from .._problem.problem import read_problem, require_by_unknown
from .._sparse.products import add_row, row_product
from .._sparse.rows import Rows
from .._symbolic.graph import Graph
from ._base import NormalPreconditioner, register

_SHIFT = 1e-9  # keeps every level of a singular matrix definite
_COARSEST = 100
_JACOBI = 1.6  # over each row's absolute sum, which bounds the spectral radius


@register
def amg(A: Any, *, damp: float = 0.0, near_null: Any = None) -> NormalPreconditioner:
    """Precondition by one symmetric V-cycle of smoothed aggregation on ``AᴴA + damp²I``.

    It suits differences on grids and graphs, and fixed-effects designs, singular or not.

    Parameters
    ----------
    A : sparse or dense matrix, or row blocks
        Dense rows are left out, and cost the solver about one iteration each.
    damp : float, optional
        The damping that the solver will use.
    near_null : array_like, shape (n,) or (n, k), optional
        Vectors that A takes nearly to zero. The default has entries of size 1, with signs
        chosen to cancel along the strongest couplings: constant for differences, and opposite
        on the two factors of a two-way design.

    Returns
    -------
    NormalPreconditioner

    References
    ----------
    Vaněk, Mandel and Brezina (1996). Algebraic multigrid by smoothed aggregation for second and
    fourth order elliptic problems. Computing 56.

    Examples
    --------
    >>> import lsops
    >>> A, b, _ = lsops.gallery.grid2d(scale=0.02)
    >>> lsops.lsqr(A, b, M="amg").itn < 40
    True
    """
    problem = read_problem(A, damp=damp)
    A, n = problem.A, problem.shape[1]
    gram, scale = scaled_gram(A, problem.damp, "amg", sparse_rows_only=True)
    gram = gram + sp.diags_array(1 + _SHIFT - gram.diagonal(), shape=(n, n), format="csr")
    if near_null is None:
        candidates = _cancelling_signs(gram)[:, None]
    else:
        candidates = checks.columns(near_null, "near_null", n, "columns of A")
        require_by_unknown(A, near_null, "near_null")
        if not candidates.any(axis=0).all() or (candidates.dtype.kind == "c" != gram.dtype.kind):
            raise ValueError("near_null must hold nonzero vectors, which are real if A is")
    candidates = (candidates * (scale.min(initial=1) / scale)[:, None]).astype(gram.dtype)
    matrices = [gram]
    prolongators: list[Any] = []
    while matrices[-1].shape[0] > _COARSEST:
        P, candidates = _prolongator(matrices[-1], candidates, is_finest=not prolongators)
        if not 0 < P.shape[1] < 0.9 * P.shape[0]:
            break
        prolongators.append(P)
        matrices.append(P.conj(copy=False).T.tocsr() @ (matrices[-1] @ P))
    return _VCycle(matrices, prolongators, scale, A.dtype)


def _prolongator(G: Any, candidates: Array, *, is_finest: bool) -> tuple[Any, Array]:
    """Return a smoothed prolongator and the coarse candidates.

    PyAMG's own driver draws from NumPy's global generator, so its results would not repeat.
    """
    pyamg = imported("pyamg.aggregation")
    k = 1 if is_finest else candidates.shape[1]  # a coarse node has an unknown for each candidate
    nodes = G if k == 1 else G.tobsr((k, k))
    pattern = (
        np.ones(nodes.indices.size),
        nodes.indices.astype(np.int32),
        nodes.indptr.astype(np.int32),
    )
    aggregates = pyamg.standard_aggregation(sp.csr_array(pattern, (G.shape[0] // k,) * 2))[0]
    tentative, coarse = pyamg.fit_candidates(aggregates, candidates)
    tentative = sp.csr_array(tentative)
    damping = _JACOBI * reciprocal(Rows.of(G).magnitudes().dot(np.ones((G.shape[0], 1)))[:, 0])
    return tentative - Rows.of(G @ tentative).weighted(damping).to_scipy(), coarse


def _cancelling_signs(gram: Any) -> Array:
    """Return unit numbers that make the couplings negative along a heaviest spanning forest."""
    n = gram.shape[0]
    if np.count_nonzero(gram.data != -abs(gram.data)) == n:  # the diagonal
        return np.ones(n)
    above = sp.triu(gram, 1, format="csr")
    above.eliminate_zeros()
    forest = csgraph.minimum_spanning_tree(-abs(above)).tocoo()
    roots = np.unique(csgraph.connected_components(forest, directed=False)[1], return_index=True)[1]
    ends = np.r_[forest.row, np.full(roots.size, n)], np.r_[forest.col, roots]
    joined = sp.csr_array((np.ones(ends[0].size), np.array(ends, np.int32)), (n + 1, n + 1))
    parent = csgraph.breadth_first_order(joined, n, directed=False)[1][:n]
    parent[roots] = roots
    coupling = gram[np.arange(n), parent]
    signs = -coupling / abs(coupling)
    signs[roots] = 1
    while (parent != parent[parent]).any():  # multiplies along the paths, doubling the stride
        signs, parent = signs * signs[parent], parent[parent]
    return signs


class _Level(NamedTuple):
    matrix: Graph
    reciprocals: Array  # of its diagonal
    prolongator: Rows  # without columns on the last level


class _VCycle(NormalPreconditioner):
    def __init__(
        self, matrices: list[Any], prolongators: list[Any], scale: Array, dtype: np.dtype[Any]
    ) -> None:
        last = matrices[-1]
        self._scale, self._coarsest, self._levels = scale, None, []
        if last.shape[0] <= 2 * _COARSEST:
            with blas.suited_to(_COARSEST**3):
                self._coarsest = np.linalg.pinv(last.toarray(), 1e-14, hermitian=True)
        else:  # nothing would aggregate, so smoothing will do
            prolongators = [*prolongators, sp.csr_array((last.shape[0], 0), dtype=last.dtype)]
        for matrix, P in zip(matrices, prolongators, strict=False):
            graph = Graph.of(matrix)
            reciprocals = 1 / np.where(graph.diagonal > 0, graph.diagonal, np.inf)
            self._levels.append(_Level(graph, reciprocals, Rows.of(P)))
        self._computed = last.dtype
        nnz = sum(matrix.nnz for matrix in matrices + prolongators)
        super().__init__(dtype, scale.size, nnz, f"amg with {len(matrices)} levels")

    def forward(self, X: Array) -> Array:
        B = scale_rows(self._scale, plain(X, np.promote_types(X.dtype, self._computed)))
        return plain(scale_rows(self._scale, self._cycle(0, B)), X.dtype)

    def _cycle(self, depth: int, B: Array) -> Array:
        if depth == len(self._levels):
            return B if self._coarsest is None else np.einsum("ij,jk->ik", self._coarsest, B)
        level, X = self._levels[depth], np.empty_like(B)
        coarse = np.zeros((level.prolongator.n, B.shape[1]), B.dtype)
        bind(_descend, level, B, X, coarse)()
        bind(_ascend, level, B, X, plain(self._cycle(depth + 1, coarse)))()
        return X


@kernel
def _descend(G: Graph, reciprocals: Array, P: Rows, b: Array, x: Array, coarse: Array) -> None:
    """Sweep forward from zero, and restrict the residual, which the upper triangle alone leaves."""
    for i in range(x.size):
        known = row_product(G.indices, G.values, G.indptr[i], G.middle[i], x)
        store(x, i, reciprocals[i] * (load(b, i) - known))
    for i in range(x.size):
        residual = -1.0 * row_product(G.indices, G.values, G.middle[i], G.indptr[i + 1], x)
        add_row(P.indices, P.data, P.indptr[i], P.indptr[i + 1], residual, coarse)


@kernel
def _ascend(G: Graph, reciprocals: Array, P: Rows, b: Array, x: Array, coarse: Array) -> None:
    """Add the coarse correction, and sweep backward."""
    for i in range(x.size):
        store(
            x, i, load(x, i) + row_product(P.indices, P.data, P.indptr[i], P.indptr[i + 1], coarse)
        )
    for i in range(x.size - 1, -1, -1):
        others = row_product(G.indices, G.values, G.indptr[i], G.indptr[i + 1], x)
        store(x, i, reciprocals[i] * (load(b, i) - others))
