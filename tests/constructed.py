"""Seeded problems with exact data, and their answers in 500-digit arithmetic.

The entries are small integers times powers of two, so every dependence is exact. A problem is a
block, with perhaps a thousand copies of a small singular one beside it.
"""

import decimal
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

DIGITS = decimal.Context(prec=500)
RIDGE, PENALTY = decimal.Decimal("1e-220"), decimal.Decimal("1e120")
ROUNDED = 50 * np.finfo(float).eps  # a singular value, for unit columns


def exact(values):
    return np.frompyfunc(decimal.Decimal, 1, 1)(np.asarray(values, float))


def factor(H):
    """Eliminate a positive definite matrix in place, leaving U of H = UᵀD⁻¹U."""
    for k in range(len(H)):
        rows = k + 1 + np.flatnonzero(H[k, k + 1 :])
        H[np.ix_(rows, rows)] -= np.outer(H[k, rows] / H[k, k], H[k, rows])
    return H


def solve(U, G):
    X = G.copy()
    for k in range(len(U)):
        X[k + 1 :] -= np.multiply.outer(U[k, k + 1 :] / U[k, k], X[k])
    for k in reversed(range(len(U))):
        X[k] = (X[k] - U[k, k + 1 :] @ X[k + 1 :]) / U[k, k]
    return X


def gram(A, weights):
    G = exact(np.zeros((A.shape[1],) * 2))
    for row, weight in zip(A, weights, strict=True):
        used = np.flatnonzero(row)
        G[np.ix_(used, used)] += np.outer(weight * row[used], row[used])
    return G


class Block:
    """A faint ridge picks the least norm, and a vast penalty holds the constraints."""

    def __init__(self, A, b, w, damp, B, c, units):
        self.units = units
        self.A, self.b, self.w, self.damp, self.B, self.c = A, b, w, damp, B, c
        with decimal.localcontext(DIGITS):
            rows, weights = exact(np.vstack([A, B])), np.r_[exact(w), [PENALTY] * len(c)]
            G, eye = gram(rows, weights), exact(np.eye(A.shape[1]))
            self._null = U = factor(G + RIDGE * eye)
            self.rank = sum(pivot > decimal.Decimal("1e-110") for pivot in U.diagonal())
            if damp:
                U = factor(G + decimal.Decimal(damp) ** 2 * eye)
            gradient = rows.T @ (weights * exact(np.r_[b, c]))
            self._x, self.undamped = solve(U, gradient), solve(self._null, gradient).astype(float)
        self.x = self._x.astype(float)
        #: whether rounding could not change the rank, whatever the units
        X = np.vstack([A, B])[np.r_[w, [1] * len(c)] > 0] / units
        for axis in 1, 0, 1, 0:
            X = X / np.maximum(np.linalg.norm(X, axis=axis, keepdims=True), 1e-300)
        self.is_clear = not self.rank or np.linalg.svd(X, compute_uv=False)[self.rank - 1] > 1e-7
        #: whether A is within the rounding of its products of a lower rank, whatever the units
        X = np.sqrt(w)[:, None] * A
        sigmas = np.linalg.svd(X / np.maximum(np.linalg.norm(X, axis=0), 1e-300), compute_uv=False)
        self.is_nearly_lower = not (self.is_clear or len(B)) and sigmas[self.rank - 1] < ROUNDED

    def errors(self, X):
        """Return the squared error in the fit and the squared null part, over the columns of X."""
        X, counts = np.unique(X, axis=1, return_counts=True)
        with decimal.localcontext(DIGITS):
            E = (exact(X) - self._x[:, None]).astype(float)
            fits = (exact(self.A) @ (exact(X) - self._x[:, None])).astype(float)
            null = (RIDGE * solve(self._null, exact(X))).astype(float)
        fit = self.w @ fits**2 + self.damp**2 * (E**2).sum(axis=0)
        return fit @ counts, (null**2).sum(axis=0) @ counts


def integers(rng, shape, density=1.0, most=9):
    return 1.0 * rng.integers(-most, most + 1, shape) * (rng.random(shape) < density)


def scattered(rng, m, n):
    return integers(rng, (m, n), rng.choice([3 / n, 0.3, 1]))


def design(rng, m, n):
    """An intercept, two factors, and a covariate that may be far from zero."""
    factors = [np.eye(k)[rng.integers(k, size=m)] for k in (max(n // 3, 1), max(n // 2, 1))]
    offset = rng.choice([0, 2000, 2.0**20, 1.7e9, 1.7e12])
    return np.column_stack([np.ones(m), *factors, offset + integers(rng, m)])


def graph(rng, m, n):
    return np.eye(n)[rng.integers(n, size=m)] - np.eye(n)[rng.integers(n, size=m)]


def nearly_dependent(rng, m, n):
    X = scattered(rng, m, n)
    X[:, 0] = X[:, 1:] @ integers(rng, n - 1, 0.5, 1) + X[:, 0] * 2.0 ** -rng.integers(5, 36)
    return X


def with_subtotals(rng, X):
    """Append copies and sums of columns."""
    n, count = X.shape[1], rng.choice([0, 0, 1, 2, X.shape[1] // 2])
    W = np.eye(n)[:, rng.integers(n, size=count)] + integers(
        rng, (n, count), rng.choice([0, 2 / n]), 1
    )
    return rng.permutation(np.hstack([X, X @ W]), axis=1)


def units(rng, count, choices=(0, 0, 4, 13, 27)):
    """Powers of two, over up to 16 decades."""
    most = rng.choice(choices)
    return 2.0 ** rng.integers(-most, most + 1, count)


def block(rng, n, dtype, damp, is_weighted, is_constrained):
    m = max(1, int(n * rng.choice([0.5, 1, 1.3, 3, 3])))
    families = [scattered, scattered, graph] + [design, nearly_dependent] * (dtype is float)
    X = with_subtotals(rng, families[rng.integers(len(families))](rng, m, n))
    X = with_subtotals(rng, X.T).T if rng.random() < 0.3 else X
    (m, n), x = X.shape, rng.normal(size=X.shape[1])
    rows, columns = units(rng, m, (0, 0, 0, 4, 13, 27)), units(rng, n)
    b = rows * (
        X @ (x / np.maximum(abs(X).max(axis=0), 1))
        + rng.choice([0, 1e-3, 1, 100]) * rng.normal(size=m)
    )
    w = rng.integers(0, 10, m) * units(rng, m, (0, 0, 13)) if is_weighted else np.ones(m)
    B = integers(rng, (rng.integers(1, n // 2 + 2) * is_constrained, n), rng.choice([3 / n, 1]))
    B = with_subtotals(rng, B.T).T if is_constrained else B
    levels = units(rng, len(B))
    c = levels * (B @ integers(rng, n))
    A, B = rows[:, None] * X * columns, levels[:, None] * B * columns
    return Block(A, b.astype(dtype).astype(float), 1.0 * w, damp, B, c, columns)


@dataclass
class Constructed:
    blocks: list  #: pairs of a `Block` and its number of copies
    dtype: type
    damp: float
    is_weighted: bool

    def _matrix(self, name):
        parts = [
            sp.kron(sp.eye_array(k), sp.csr_array(getattr(one, name)), "csr")
            for one, k in self.blocks
        ]
        return sp.csr_array(sp.block_diag(parts), dtype=self.dtype)

    def _vector(self, name):
        return np.concatenate([np.tile(getattr(one, name), k) for one, k in self.blocks])

    def arguments(self):
        """Return A, b and the keywords of `lstsq`."""
        options = {"damp": self.damp, "weights": self._vector("w") if self.is_weighted else None}
        if (c := self._vector("c")).size:
            options["constraints"] = self._matrix("B"), c.astype(self.dtype)
        return self._matrix("A"), self._vector("b").astype(self.dtype), options

    @property
    def rank(self):
        return sum(one.rank * k for one, k in self.blocks)

    @property
    def units(self):
        return self._vector("units")

    @property
    def has_faint_rows(self):
        sizes = [np.sqrt(one.w) * abs(one.A / one.units).max(axis=1) for one, _ in self.blocks]
        return any(own.max() > 1e10 * own.min(initial=np.inf, where=own > 0) for own in sizes)

    @property
    def is_clear(self):
        return all(one.is_clear for one, _ in self.blocks)

    @property
    def is_nearly_lower(self):
        return any(one.is_nearly_lower for one, _ in self.blocks)

    @property
    def promises_least_norm(self):
        """Whether the damping, if any, hardly affects anything but the null space."""
        x = self._vector("x")
        return np.linalg.norm(self._vector("undamped") - x) <= 1e-6 * np.linalg.norm(x)

    @property
    def rounding(self):
        """The share of b by which rounding the true x to its type may move the fit."""
        root, terms = np.sqrt(self._vector("w")), abs(self._matrix("A")) @ abs(self._vector("x"))
        size = np.linalg.norm(root * self._vector("b")) or 1
        return np.finfo(self.dtype).eps * np.linalg.norm(root * terms) / size

    def errors(self, x):
        """Return the relative error in the fit, the share of x that is null, and the worst miss."""
        x, best = x.astype(float), self._vector("x")
        parts = np.split(x, np.cumsum([one.x.size * k for one, k in self.blocks])[:-1])
        pairs = zip(self.blocks, parts, strict=True)
        fit, null = np.sqrt(
            np.sum([one.errors(X.reshape(k, -1).T) for (one, k), X in pairs], axis=0)
        )
        A, B = (self._matrix(name).astype(float) for name in "AB")
        root, c = np.sqrt(self._vector("w")), self._vector("c")
        size, miss = np.linalg.norm(root * self._vector("b")), 0.0
        if c.size:  # which is data too
            size = max(
                size, np.linalg.norm(root * (abs(A) @ abs(best))), self.damp * np.linalg.norm(best)
            )
            miss = (abs(B @ x - c) / (abs(B) @ (abs(x) + 1 / self.units) + 1e-300)).max()
        return fit / max(size, 1e-300), null / max(np.linalg.norm(x), 1e-300), miss


def constructed(seed):
    rng = np.random.default_rng(seed)
    dtype = np.float32 if rng.random() < 0.12 else float
    damp = 10.0 ** rng.integers(-12, 2) * (rng.random() < 0.35)
    is_weighted, is_constrained = rng.random(2) < (0.3, 0.2)
    given = dtype, damp, is_weighted
    blocks = [(block(rng, rng.choice([2, 4, 7, 12, 24]), *given, is_constrained), 1)]
    if rng.random() < 0.15 and not is_constrained:
        blocks.append((block(rng, 2, *given, False), rng.choice([100, 1000])))
    return Constructed(blocks, *given)
