"""Factors of a normal matrix that was summed elsewhere, as from blocks of rows or over ranks.

Each takes that matrix for columns of unit length, and the `scale` that made them so.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._compiled.jit import Array
from ..._sparse.rows import Rows
from ..._symbolic.graph import Graph
from ..._symbolic.minimum_degree import minimum_degree
from ..._symbolic.ordering import analyse
from ..incomplete.cholesky import incomplete_cholesky
from ..triangular.factor import EPS, Factor
from .supernodal import CholeskyPlan


def gram_cholesky(gram: Any, scale: Array, ordering: Any) -> Factor:
    """Return the complete factor."""
    graph = Graph.of(gram)
    tree = analyse(graph, ordering)
    R, dependent = CholeskyPlan(tree, gram.dtype.itemsize).factor(graph, 20 * EPS * tree.sizes)
    return Factor(R, tree.order, scale, dependent, tree.nnz)


def gram_incomplete(gram: Any, scale: Array, fill: int, drop_tol: float) -> tuple[Factor, float]:
    """Return an incomplete factor, and its shift.

    The kernel forms row j of AᴴA from the rows of A that meet column j. If A is the upper triangle
    of a matrix with unit diagonal, and row j alone is said to meet column j, it forms that matrix.
    """
    order, n = minimum_degree(Graph.of(gram)), scale.size
    upper = sp.triu(gram[order][:, order], 1, format="csr") + sp.eye_array(n, format="csr")
    R, shift = incomplete_cholesky(
        Rows.of(upper.sorted_indices()), Rows.identity(n, gram.dtype), fill, drop_tol
    )
    return Factor(R, order, scale, np.zeros(n, bool), R.nnz), shift
