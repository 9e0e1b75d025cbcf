"""The price of a Cholesky solve, learned by stages and for no more work than is allowed.

Each stage costs more than the last, and can end the matter: the lengths of the rows, their
envelope, a sample of neighbourhoods, the graph of AᴴA with its levels, and last an ordering.
"""

import math
import weakref
from collections.abc import Generator, Iterator

import numpy as np

from .._compiled import scratch
from .._compiled.lazy import cached_property
from .._compiled.memory import FactorTooLargeError
from .._factor.analyses import Analyses
from .._factor.cholesky.dense import suits_dense
from .._operators.colouring import Colouring
from .._operators.gram import gram_terms, scaled_gram
from .._operators.kronecker import svd_flops
from .._sparse.rows import Rows
from .._symbolic.compression import CACHED_NODES
from .._symbolic.dense_rows import dense_rows
from .._symbolic.graph import Graph, column_graph
from .._symbolic.levels import search
from .._symbolic.neighbourhoods import has_hub, is_local, sampled_edges
from .._symbolic.ordering import OrderSearch
from .._symbolic.tree import Tree, elimination_tree
from .constants import Price, Rule, Size, Steps
from .costs import Costs


class Appraisal:
    """What it builds is left in `analyses`, for the factorization."""

    def __init__(self, costs: Costs, analyses: Analyses | None = None) -> None:
        self._costs, self._analyses = costs, analyses or Analyses()
        self._n = costs.m if costs.problem.is_wide else costs.n
        # The paused stages must not own this object, or the cycle would keep A and its graph.
        self._stages = Appraisal._learn(weakref.proxy(self))
        self._bar, self._allowance, self._may_order = 0.0, 0.0, True
        self.price = 0.0  #: what is left to pay, at least
        self._most = math.inf  # and at most, as far as can be told
        self.spent = 0.0  #: on analysis

    def is_within(self, bar: float, allowance: float = math.inf, may_order: bool = True) -> bool:
        """Say whether it surely costs less than `bar`, spending at most `allowance` in all."""
        self._bar, self._allowance, self._may_order = (
            bar,
            allowance,
            may_order or allowance == math.inf,
        )
        while self.price < bar <= self._most:
            if not next(self._stages, False):
                break
        return self._most < bar

    @cached_property
    def is_local(self) -> bool:
        """Whether neighbourhoods stay small, so that the factor may be sparse."""
        return is_local(self._rows)

    @cached_property
    def _is_sprawling(self) -> bool:
        """Whether it is large, and has neither small separators nor a hub to hide them."""
        if self._costs.rows is None or self._n <= CACHED_NODES:
            return False
        return not (self.is_local or has_hub(self._rows))

    def _learn(self) -> Iterator[bool]:
        """Yield True on narrowing the price, and False while waiting for more allowance."""
        costs = self._costs
        if (
            costs.problem.storage.is_derived
            and costs.has_entries
            and costs.m * costs.n <= Size.MOST_FORMED
        ):
            self.price = self._most = self._by_forming()
            return
        if not (costs.has_entries or (yield from Appraisal._learn_by_probing(self))):
            self.price = self._most
            return
        costs, n = self._costs, self._n
        if costs.rows is None:
            yield from Appraisal._learn_of_blocks(self)
            return
        rows = self._rows
        products = Price.PRODUCT * rows.profile.products
        if suits_dense(rows):
            cost = min(products, rows.m * n * n * Price.FLOP) + self._numeric(0, n**3 / 3, 0)
            self.price = self._most = cost if costs.fits(Size.DENSE * costs.entries) else math.inf
            return
        self.price = products + self._numeric(0, 0, 0)
        yield True
        if (envelope := self._analyses.envelope(rows)) is not None:
            self.price = self._most = products + self._numeric(
                envelope.indptr[-1], Price.BANDED_FLOP / Price.FLOP * envelope.flops, 0
            )
            return
        if (tree := self._analyses.knows(rows)) is not None:
            self.price = self._most = products + self._numeric(tree.nnz, tree.flops, n)
            return
        most_edges = min(rows.profile.products, n * n / 2)
        if n < Size.EVER_FULL:
            self._most = products + self._analysed(most_edges, n * n / 2, n**3 / 3)
        self.price += Price.PIVOT * n
        yield True
        edges = most_edges / Rule.SHARED_TERMS
        if Price.EDGE * most_edges > Price.TRIFLE:
            yield from Appraisal._pay(self, costs.iteration / 2)
            edges = min(sampled_edges(rows), most_edges) / Rule.SAMPLE_ERROR
            self.price = products + self._analysed(edges, edges, edges**2 / n)
            yield True
        yield from Appraisal._pay(self, products + Price.EDGE * edges)
        try:
            budget = math.inf if costs.fits(Size.GRAPH * most_edges) else costs.budget
            graph = column_graph(rows, rows.column_norms, budget)
        except FactorTooLargeError:
            self.price = self._most = math.inf
            return
        self._analyses.adopt(rows, graph, None)
        if (tree := (yield from Appraisal._learn_of_graph(self, graph))) is not None:
            self._analyses.adopt(rows, graph, tree)

    def _learn_by_probing(self) -> Generator[bool, None, bool]:
        """Recover the entries of a local operator while that promises to pay; say if it did."""
        costs, n, colouring = self._costs, self._n, Colouring.of(self._costs.problem.A)
        self._most, product = self._by_forming(), costs.iteration / 2 + Price.PROBED_ROW * costs.m
        while costs.may_advance(colouring) and (stage := colouring.stage) is not None:
            edges, widest = n * colouring.neighbours / 2, min(colouring.separator, n)
            size = edges + n * math.sqrt(widest) + widest**2
            flops = min(Rule.MESH_FLOPS * widest**3 + edges**2 / n, n**3 / 3)
            price = (stage.products + stage.later) * product + Price.PRODUCT * colouring.terms
            self.price = min(price + self._analysed(edges, size, flops), self._most)
            yield True
            if not stage.is_last:  # which is a part of the route, unless it fails
                yield from Appraisal._pay(self, stage.products * product)
            if colouring.stage is stage:  # or another has been here meanwhile
                colouring.advance()
            if stage.is_last and colouring.matrix is None:
                self.spent += stage.products * product
        if colouring.matrix is not None:
            self._costs = costs.with_matrix(colouring.matrix)
        return colouring.matrix is not None

    def _learn_of_blocks(self) -> Iterator[bool]:
        """Price the Gram matrix, whose factor then preconditions an iteration."""
        costs, problem = self._costs, self._costs.problem
        if problem.is_wide and not problem.damp:  # it would lose the least norm
            self.price = math.inf
            return
        if (flops := svd_flops(problem.weighted, problem.damp)) < math.inf:
            self.price = self._most = self._numeric(0, flops, 0)
            return
        n = self._n = costs.n
        products = gram_terms(problem.weighted)
        if not costs.fits(Size.STREAMED_GRAPH * min(products, n * n)):
            self.price = math.inf
            return
        forming = 2 * costs.iteration + Price.STREAMED_PRODUCT * products
        self.price = forming + self._analysed(
            min(products / Rule.STREAMED_SHARED_TERMS, n * n / 2), 0, 0
        )
        yield True
        yield from Appraisal._pay(self, forming)
        graph = Graph.of(scaled_gram(costs.problem.weighted, 0.0, "analysis")[0])
        yield from Appraisal._learn_of_graph(self, graph)

    def _learn_of_graph(self, graph: Graph) -> Generator[bool, None, Tree | None]:
        edges, n = graph.indices.size / 2, self._n
        ordering = Price.ORDERED_EDGE * edges
        self.price = ordering + self._numeric(edges, edges**2 / n, n)
        yield True
        levels, likely = search(graph) if ordering > Price.TRIFLE else None, math.inf
        # In a mesh, a level is about as large as the separators are. Elsewhere it says little.
        if levels is not None and (widest := levels.widest) < Rule.MESH_LEVEL * n:
            flops = Rule.MESH_FLOPS * widest**3
            likely = ordering + self._numeric(edges + n * math.sqrt(widest) + widest**2, flops, n)
            self.price = max(self.price, Price.FLOP * Rule.LEAST_MESH_FLOPS * widest**3)
            yield True
        while not (self._may_order or likely < self._bar):
            yield False
        orders, before = OrderSearch(graph, levels), self.spent
        visit = Price.VISIT * (Price.SCATTERED if self._is_sprawling else 1)  # misses the cache
        while True:
            work = math.inf if likely < self._bar else (self._allowance - before) / visit
            order = orders.within(work, self._bar / Price.FLOP)
            self.spent = before + visit * orders.work
            if order is not None:
                break
            self.price = max(self.price, Price.FLOP * orders.flops)
            yield False
        tree = elimination_tree(graph, order)
        self.price = self._most = self._numeric(tree.nnz, tree.flops, n / 2)
        return tree

    def _pay(self, cost: float) -> Iterator[bool]:
        while self.spent + cost > self._allowance:
            yield False
        self.spent += cost

    def _analysed(self, edges: float, size: float, flops: float) -> float:
        return (Price.EDGE + Price.ORDERED_EDGE) * edges + self._numeric(size, flops, self._n)

    def _numeric(self, size: float, flops: float, pivots: float) -> float:
        """Return the cost of a factor with so many entries, and of a refined solve with it."""
        costs = self._costs
        needed = Size.FACTOR * size + (
            0 if costs.rows is None else Size.BESIDE_FACTOR * costs.entries
        )
        if not (scratch.current() or costs.fits(needed)):
            return math.inf
        return (
            Steps.REFINEMENT * costs.iteration
            + Price.PIVOT * pivots
            + Price.FILL * size
            + Price.FLOP * flops
        )

    def _by_forming(self) -> float:
        costs = self._costs
        if (
            (size := costs.m * costs.n) > Size.MOST_FORMED
            or costs.problem.storage.is_streamed
            or not costs.fits(Size.FORMED * size)
        ):
            return math.inf
        return min(costs.m, costs.n) * costs.iteration / 2 + size * (
            Price.FORMED_ENTRY + self._n * Price.FLOP
        )

    @cached_property
    def _rows(self) -> Rows:
        """The rows that a factorization would take."""
        arranged = self._costs.problem.arrangement
        rows = arranged.wide if arranged.is_wide else arranged.tall[0]
        rows = rows.slice(0, rows.m - arranged.B.m) if arranged.B.m else rows
        is_dense = dense_rows(rows)
        return rows.selected(np.flatnonzero(~is_dense)) if is_dense.any() else rows
