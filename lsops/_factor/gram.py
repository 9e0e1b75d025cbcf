"""Factors of a normal matrix that was summed elsewhere, as from blocks of rows or over ranks.

The kernels form row j of AᴴA from the rows of A that meet column j. If A is the upper triangle
of a matrix with unit diagonal, and row j alone is said to meet column j, they form that matrix.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array
from .cholesky import CholeskyPlan
from .factor import EPS, Factor
from .graph import Graph
from .incomplete import incomplete_cholesky
from .minimum_degree import minimum_degree
from .ordering import nested_dissection
from .rows import Rows
from .tree import Tree, elimination_tree


def upper_rows(gram: Any, order: Array) -> Rows:
    """Return the upper triangle in this order, with ones on its diagonal."""
    above = sp.triu(gram[order][:, order], 1, format="csr")
    return Rows.of((above + sp.eye_array(order.size, format="csr")).sorted_indices())


def order_gram(gram: Any, ordering: Any = "auto") -> Array:
    """Return the order that a checked ``ordering=`` asks for; "auto" is minimum degree."""
    if not isinstance(ordering, str) or ordering == "natural":
        return np.array(range(gram.shape[0]) if isinstance(ordering, str) else ordering, np.int32)
    above = abs(sp.triu(gram, 1, format="csr"))
    pattern = sp.csr_array(above + above.T)
    graph = Graph(pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32))
    return nested_dissection(graph) if ordering == "metis" else minimum_degree(graph)


def analyse_gram(gram: Any, order: Array) -> tuple[Rows, Rows, Tree]:
    """Return `upper_rows`, their transpose, and the elimination tree."""
    rows = upper_rows(gram, order)
    columns = rows.transposed()
    return rows, columns, elimination_tree(rows, columns, np.arange(order.size, dtype=np.int32))


def gram_cholesky(gram: Any, scale: Array, order: Array) -> Factor:
    """Factor a Gram matrix of unit columns. `scale` is what made them so."""
    rows, columns, tree = analyse_gram(gram, order)
    plan, negligible = CholeskyPlan(rows, columns, tree), 20 * EPS * tree.sizes
    R, dependent = plan.factor(rows, columns, np.ones(rows.n), negligible, is_gram=True)
    return Factor(R, order[tree.order], scale, dependent, tree.nnz)


def gram_incomplete(gram: Any, scale: Array, fill: int, drop_tol: float) -> tuple[Factor, float]:
    """Return an incomplete factor likewise, and its shift."""
    order, n = order_gram(gram), scale.size
    identity = Rows(np.arange(n + 1), np.arange(n, dtype=np.uint32), np.ones(n, gram.dtype), n)
    R, shift = incomplete_cholesky(upper_rows(gram, order), identity, fill, drop_tol)
    return Factor(R, order, scale, np.zeros(n, bool), R.nnz), shift
