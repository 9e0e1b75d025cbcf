"""The graph, the ordering and the tree, against SciPy and a dense elimination."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import dense, error, random_sparse
from numpy.testing import assert_array_equal

from lsops._sparse.rows import Rows
from lsops._symbolic.graph import Graph, column_graph, star_graph
from lsops._symbolic.levels import search
from lsops._symbolic.minimum_degree import MinimumDegree
from lsops._symbolic.ordering import minimum_degree
from lsops._symbolic.tree import elimination_tree


def row_counts(A, order):
    """Eliminate the pattern of AᴴA densely, and count the entries in each row of the factor."""
    present = dense(A)[:, order] != 0
    filled = present.T @ present | np.eye(len(order), dtype=bool)
    for j, row in enumerate(filled):
        filled[j:, j:] |= np.outer(row[j:], row[j:])
    return np.triu(filled).sum(axis=1)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("density", [0.01, 0.1, 0.9])
def test_normal_matrix(dtype, density, rng):
    A = sp.csr_array(random_sparse(rng, 30, 90, dtype, density=density))
    norms = sp.linalg.norm(A, axis=0)
    unit = dense(A) / np.where(norms > 0, norms, 1)
    graph = column_graph(Rows.of(A), norms)
    assert error(dense(graph.to_scipy()), unit.conj().T @ unit) < 1e-15
    assert_array_equal(column_graph(Rows.of(A)).indices, graph.indices)


@pytest.mark.parametrize("seed", range(30))
def test_counts_of_the_factor(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 300, 2)
    A = sp.random_array((m, n), density=min(rng.uniform(1, 5) / n, 1), rng=rng, format="csr")
    A = sp.hstack([A, A[:, : n // 4], rng.random((m, seed % 3))], format="csr")  # twins and hubs
    rows = Rows.of(A.sorted_indices())
    order = minimum_degree(graph := column_graph(rows))
    assert_array_equal(np.sort(order), np.arange(rows.n))
    for pattern in (graph, star_graph(rows, order)):
        tree = elimination_tree(pattern, order)
        assert_array_equal(tree.counts, row_counts(A, tree.order))
        assert tree.nnz == row_counts(A, order).sum()


@pytest.mark.parametrize("n", [2000, 4000])
def test_minimum_degree_fills_no_more_than_superlus(n, rng):
    """On an expander the elements outgrow their pool, which must then be compacted."""
    ends = np.repeat(np.arange(2 * n), 2), rng.integers(0, n, 4 * n)
    A = sp.csr_array((rng.random(4 * n), ends), (2 * n, n))
    gram = (A.T @ A + sp.eye_array(n)).tocsc()
    theirs = sp.linalg.splu(gram, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).L.nnz
    graph = Graph.of(gram)
    assert elimination_tree(graph, minimum_degree(graph)).nnz < 1.1 * theirs


def test_widest_level_of_a_grid_is_its_diagonal():
    path = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(17, 17))
    grid = sp.kronsum(path, path)
    assert search(Graph.of(sp.block_diag([path, grid, sp.eye_array(3)]))).widest == 17


def test_outlying_nodes_cost_the_ordering_no_work():
    """A chain, with 100 seasons that are linked to too few nodes to count as dense."""
    n, steps = 40_000, np.arange(40_000)
    seasons = sp.csr_array((np.ones(n), (steps, steps % 100)))
    chain = sp.eye_array(n) + sp.eye_array(n, k=1)
    A = sp.block_array([[sp.eye_array(n), seasons], [chain, None]], format="csr")
    graph = column_graph(Rows.of(A.sorted_indices()))
    search = MinimumDegree(graph.indptr, graph.indices, np.ones(n + 100, np.int32))
    search.advance()
    assert_array_equal(np.sort(search.order()[n:]), n + np.arange(100))
    assert search.work < 50 * n
