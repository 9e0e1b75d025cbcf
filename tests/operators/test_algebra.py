"""Operators keep their structure: our own, SciPy's and PyLops'."""

import pickle

import numpy as np
import pylops
import pytest
import scipy
import scipy.sparse as sp
from helpers import dense, error, lapack, matrix_free, normal, random_sparse, with_spectrum
from scipy.sparse.linalg import LinearOperator
from scipy.sparse.linalg import aslinearoperator as of

import lsops
from lsops._operators.derived import Derived
from lsops._operators.gram import scaled_gram

DTYPES = [float, complex]


@pytest.fixture
def lazy(monkeypatch):
    """Treat small operators as large ones: assemble nothing, and pass over several blocks."""
    for name, value in {"_FEW": 0, "_GROWTH": 0, "_BLOCK": 50}.items():
        monkeypatch.setattr(f"lsops._operators.derived.{name}", value)
    monkeypatch.setattr("lsops._plan.constants.Size.MOST_FORMED", 0)


@pytest.fixture
def never_assembled(monkeypatch):
    monkeypatch.setattr(Derived, "matrix", property(lambda _: pytest.fail("it was assembled")))


def assert_known(A, truth):
    """Check the products, and all that the storage claims."""
    A = lsops.operator(A)
    (m, n), storage, size = truth.shape, A.storage, np.linalg.norm(truth)
    assert error(A @ np.eye(n), truth) < 1e-13
    assert error(A.H @ np.eye(m), truth.conj().T) < 1e-13
    assert error(A.rmatmat(np.eye(m)), truth.conj().T) < 1e-13
    assert storage.ridge <= (m >= n) * np.linalg.svd(truth)[1][-1] + 1e-13 * size
    if storage.has_entries:
        assert error(storage.matrix.dense(), truth) < 1e-13
        assert error(storage.column_norms, np.linalg.norm(truth, axis=0)) < 1e-7
        gram, scale = scaled_gram(A, 0.5, "a test")
        expected = truth.conj().T @ truth + 0.25 * np.eye(n)
        assert error(gram.toarray() / np.outer(scale, scale), expected) < 1e-12
    return A


def tree(rng, m, n, dtype, depth, opaque):
    """Return a random expression, and its value."""

    def part(m, n):
        return tree(rng, m, n, dtype if rng.random() < 0.7 else float, depth - 1, opaque)

    kind = rng.integers(3, 12) if depth else rng.integers(2 + opaque)
    if kind < 3:
        M = random_sparse(rng, m, n, dtype)
        return [lsops.operator(M), of(M.toarray()), matrix_free(M)][kind], M.toarray()
    if kind == 3:
        (A, a), factor = part(m, n), normal(rng, (), dtype).item()
        return factor * A, factor * a
    if kind == 4:
        (A, a), (B, b) = part(m, n), part(m, n)
        return A - B, a - b
    if kind == 5:
        (A, a), (B, b) = part(m, 4), part(4, n)
        return A @ B, a @ b
    if kind == 6:
        A, a = part(n, m)
        return (A.H, a.conj().T) if rng.random() < 0.7 or a.dtype == complex else (A.T, a.T)
    if kind == 7 and m % 2 == n % 2 == 0:
        (A, a), (B, b) = part(m // 2, 2), part(2, n // 2)
        return lsops.kron(A, B), np.kron(a, b)
    if kind == 8 and min(m, n) > 1:
        (A, a), (B, b), (C, c) = part(1, 1), part(1, n - 1), part(m - 1, n - 1)
        return lsops.block([[A, B], [None, C]]), np.block([[a, b], [np.zeros((m - 1, 1)), c]])
    if kind == 9 and m > n:
        A, a = part(m - n, n)
        return lsops.vstack([A, 0.3 * of(sp.eye_array(n))]), np.vstack([a, 0.3 * np.eye(n)])
    (A, a), U, W = part(m, n), normal(rng, (m, 2), dtype), normal(rng, (2, n), dtype)
    return A + of(U) @ of(W), a + U @ W


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_random_expressions(dtype, opaque, is_lazy, rng, request):
    if is_lazy:
        request.getfixturevalue("lazy")
    for _ in range(12):
        A, truth = tree(rng, 12, 8, dtype, 3, opaque)
        A, factors = assert_known(A, truth), rng.random(12)
        assert opaque or A.storage.has_entries
        assert_known(A.weighted(factors), factors[:, None] * truth)
        b = normal(rng, 12, dtype)
        result = lsops.lstsq(A, b, damp=0.5, weights=factors**2)
        assert result.converged
        assert error(result.x, lapack(factors[:, None] * truth, factors * b, 0.5)) < 1e-6


GRID = (5, 9, 4)
PYLOPS = {
    "matrix": lambda: pylops.MatrixMult(np.arange(6.0).reshape(3, 2), otherdims=(2, 3)),
    "sparse": lambda: pylops.MatrixMult(sp.eye_array(4, 3).tocsr(), dtype=complex),
    "diagonal": lambda: pylops.Diagonal(np.arange(9) * 1j, GRID, 1, dtype=complex),
    "identity": lambda: pylops.Identity(7, 4) + pylops.Zero(7, 4),
    "restriction": lambda: pylops.Restriction(GRID, [7, 0, 3], axis=1),
    "first": lambda: pylops.FirstDerivative(GRID, 1, 0.3, edge=True, order=5),
    "second": lambda: pylops.SecondDerivative(GRID, 0, 2.0, kind="backward"),
    "gradient": lambda: 0.1 * pylops.Gradient(GRID, kind="forward"),
    "laplacian": lambda: pylops.Laplacian(GRID, weights=(2, 3), edge=True),
    "algebra": lambda: (D := pylops.FirstDerivative(9)).H @ D - 2 * D.T + D**2,
    "beside": lambda: pylops.HStack([pylops.Identity(9), pylops.FirstDerivative(9)]),
    "block diagonal": lambda: pylops.BlockDiag([pylops.Identity(3, 2), pylops.FirstDerivative(9)]),
    "block": lambda: pylops.Block([[pylops.Identity(3), pylops.Zero(3, 2)]] * 2),
    "kronecker": lambda: pylops.Kronecker(pylops.FirstDerivative(6), pylops.Identity(3, 4)),
    "scipy": lambda: pylops.aslinearoperator(of(np.ones((2, 3)))),
}


@pytest.mark.parametrize("name", PYLOPS)
def test_pylops_is_read(name):
    A = PYLOPS[name]()
    truth = np.column_stack([A.matvec(x) for x in np.eye(A.shape[1], dtype=A.dtype)])
    ours = assert_known(A, truth)
    assert ours.storage.has_matrix and ours.dtype == A.dtype


def test_mixing_with_pylops(rng):
    M, D = random_sparse(rng, 9, 9), pylops.FirstDerivative(9)
    A, a, d = lsops.operator(M), M.toarray(), D.todense()
    for mixed, truth in [
        (A @ D, a @ d),
        (D @ A, d @ a),
        (A - D, a - d),
        (D + A, a + d),
        (pylops.VStack([A, D]), np.vstack([a, d])),
        (pylops.HStack([A, D]), np.hstack([a, d])),
        (pylops.BlockDiag([A, D]), sp.block_diag([M, sp.csr_array(d)]).toarray()),
        (lsops.vstack([A, D]), np.vstack([a, d])),
    ]:
        x = normal(rng, truth.shape[1])
        assert error(mixed @ x, truth @ x) < 1e-14
        assert assert_known(mixed, truth).storage.has_matrix


def test_what_disagrees_stays_opaque(rng):
    class Doubled(pylops.MatrixMult):
        def _matvec(self, x):
            return 2 * super()._matvec(x)

        def _rmatvec(self, x):
            return 2 * super()._rmatvec(x)

    M = normal(rng, (6, 6))
    changed, renamed = pylops.MatrixMult(M), pylops.Identity(6) @ pylops.MatrixMult(M)
    changed._matvec, changed._rmatvec = (2 * M).__matmul__, (2 * M.T).__matmul__
    del renamed.args
    renamed._matvec, renamed._rmatvec = changed._matvec, changed._rmatvec
    for A in (Doubled(M), changed, renamed, pylops.VStack([changed])):
        assert not lsops.operator(A).storage.has_entries
        assert error(lsops.operator(A) @ M[0], 2 * M @ M[0]) < 1e-14
    faint = pylops.VStack([pylops.Identity(6), 1e-20 * changed])
    assert not lsops.operator(faint).storage.has_entries


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_stays(dtype, rng):
    M, b = random_sparse(rng, 6, 4, dtype), normal(rng, 36, dtype)
    K = lsops.kron(M, M.toarray())
    for x in (lsops.pinv(K) @ b, lsops.lstsq(K, b).x, lsops.lstsq(-K, -b).x.astype(dtype)):
        assert x.dtype == dtype
        assert error(x, lapack(np.kron(dense(M), dense(M)), b)) < 1e-5


def test_ridge_beside_an_opaque_block(rng):
    blur = pylops.Smoothing2D((3, 3), (6, 5))
    penalties = [0.3 * pylops.Identity(30), pylops.Diagonal(np.linspace(-0.4, -2, 30))]
    A = lsops.operator(-2 * pylops.VStack([blur, *penalties]))
    assert not A.storage.has_entries and A._grid == (6, 5)
    assert A.storage.ridge == pytest.approx(1)
    assert A.weighted(np.full(90, 3.0)).storage.ridge == pytest.approx(3)
    assert lsops.damped(A, 1).storage.ridge == pytest.approx(2**0.5)
    assert lsops.operator(blur).storage.ridge == 0


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("damp", [0, 0.3])
@pytest.mark.parametrize("shapes", [[(7, 4), (5, 3)], [(3, 5), (6, 4)], [(2, 3), (3, 4), (2, 2)]])
@pytest.mark.parametrize("is_singular", [False, True])
@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_inverse_of_a_kronecker_product(dtype, damp, shapes, is_singular, rng):
    K = truth = normal(rng, shapes[0], dtype)
    if is_singular:
        K[:, 0], K[0] = K[:, 1], 0
    for shape in shapes[1:]:
        factor = random_sparse(rng, *shape)
        K, truth = lsops.kron(K, factor), np.kron(truth, factor.toarray())
    F, (m, n) = pickle.loads(pickle.dumps(lsops.pinv(K, damp=damp))), truth.shape
    whole = np.linalg.pinv(stack := np.vstack([truth, damp * np.eye(n)]), 1e-12)
    inverse, gram, b = whole[:, :m], whole @ whole.conj().T, normal(rng, m, complex)
    assert F.method == "kronecker" and "kronecker" in repr(F)
    assert F.rank == np.linalg.matrix_rank(stack) == n - F.nullspace().shape[1]
    assert error(F @ np.eye(m), inverse) < 1e-11
    assert error(F.H @ np.eye(n), inverse.conj().T) < 1e-11
    assert error(F.solve(b), inverse @ b) < 1e-11
    assert error(F.normal @ np.eye(n), gram) < 1e-11
    assert error(F.variances(), gram.diagonal().real) < 1e-11
    assert error(F.covariance([2, 0]), gram[np.ix_([2, 0], [2, 0])]) < 1e-11
    assert error(F.leverage(), (truth @ inverse).diagonal().real) < 1e-11
    assert F.cond().sigma_max == pytest.approx(np.linalg.norm(stack, 2))
    assert lsops.lsqr(K, b, damp=damp, M=F.preconditioner).itn <= 2


def test_kronecker_inverse_falls_back(lazy, rng):
    A, B, b, w = normal(rng, (6, 3)), normal(rng, (5, 4)), normal(rng, 30), rng.random(30)
    K, truth = lsops.kron(A, B), np.kron(A, B)
    W = sp.diags_array([0.1, 1, 0.1], offsets=[-1, 0, 1], shape=(30, 30))
    for options in {"weights": w}, {"weights": W}, {"method": "lu"}, {"constraints": truth[:1]}:
        F, G = (lsops.pinv(M, **options) for M in (K, truth))
        assert error(F @ np.eye(F.shape[1]), G @ np.eye(F.shape[1])) < 1e-10
    assert error(lsops.lstsq(K, b, method="lu").x, lapack(truth, b)) < 1e-10
    units = np.array([1e-10, 1, 1e10])
    x = lsops.pinv(lsops.kron(A * units, B)) @ b
    assert error(x * np.repeat(units, 4), lapack(truth, b)) < 1e-10


def smoothing(rng, sizes, knots):
    """Return the terms of a tensor-product fit, as pairs of factors."""
    B, D = [], []
    for m, n in zip(sizes, knots, strict=True):
        B.append(sp.csr_array(np.maximum(3 - abs(np.linspace(0, n, m)[:, None] - np.arange(n)), 0)))
        D.append(sp.csr_array(30 * np.diff(np.eye(n), 2, axis=0)))
    return [B, (D[0], sp.eye_array(knots[1])), (sp.eye_array(knots[0]), D[1])]


@pytest.mark.parametrize("is_weighted", [False, True])
def test_smoothing_never_forms_its_matrix(is_weighted, never_assembled, rng):
    terms = smoothing(rng, (120, 100), (25, 20))
    A = lsops.vstack([lsops.kron(*pair) for pair in terms])
    truth = sp.vstack([sp.kron(*pair) for pair in terms], format="csr")
    b, w = rng.normal(size=A.shape[0]), rng.random(A.shape[0]) if is_weighted else None
    left = truth.T if w is None else truth.T * w
    x = np.linalg.solve((left @ truth).toarray(), left @ b)
    assert not A.storage.has_matrix
    for method in ("auto", "cholesky"):
        result = lsops.lstsq(A, b, weights=w, method=method)
        assert result.converged and error(result.x, x) < 1e-6
    assert result.itn < 5


def test_lstsq_on_a_large_kronecker_product(never_assembled, rng):
    A, B = (normal(rng, (m, 50)) @ np.tri(50) for m in (70, 60))
    b = normal(rng, (70, 60))
    result = lsops.lstsq(lsops.kron(A, B), b.ravel())
    assert result.converged and result.itn < 30
    assert error(result.x, (np.linalg.pinv(A) @ b @ np.linalg.pinv(B).T).ravel()) < 1e-8


@pytest.mark.parametrize("scale", [1, 1e-170, 1e170])
def test_sparse_plus_low_rank(scale, never_assembled, monkeypatch, rng):
    monkeypatch.setattr(Derived, "blocks", lambda _: pytest.fail("it was written out"))
    X = sp.random_array((15000, 300), density=0.01, rng=rng, format="csr")
    units, ones = 10 ** rng.uniform(-2, 2, 300), np.ones((15000, 1))
    truth, b = (X.toarray() - X.mean(axis=0)) * units, rng.normal(size=15000)
    D, x = of(sp.diags_array(scale * units)), lapack(truth, b)
    norms = np.linalg.norm(truth.T.copy(), axis=1)  # summed pairwise
    for centred in (
        of(X) - of(ones) @ of(X.mean(axis=0)[None]),
        (of(sp.eye_array(15000)) - of(ones) @ of(ones.T / 15000)) @ of(X),
    ):
        A = lsops.operator(centred @ D)
        assert error(A.storage.column_norms / scale, norms) < 1e-13
        for M in (None, "cholesky", "sketch"):
            result = lsops.lstsq(A, b, M=M)
            assert result.converged and error(result.x * scale, x) < 1e-6


def test_nothing_is_assembled_past_the_memory(monkeypatch):
    monkeypatch.setattr("lsops._compiled.memory.capacity", lambda: 10**7)
    A = lsops.operator(pylops.Laplacian((400, 400)))
    assert A.storage.has_entries and not A.storage.has_matrix
    with pytest.raises(MemoryError, match="assembling"):
        lsops.pinv(A, method="qr")


def test_bad_blocks():
    for blocks, message in [
        ([[np.eye(2), np.eye(3)]], "row 0 differ"),
        ([[np.eye(2), None]], "column 1 are None"),
        ([[np.eye(2)], []], "same length"),
        ([], "at least one"),
        ([[[[np.nan]]]], r"blocks\[0\]\[0\] must be finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            lsops.block(blocks)
    with pytest.raises(TypeError, match="list of rows"):
        lsops.block([np.eye(2)])


@pytest.mark.parametrize("is_part", [False, True])
@pytest.mark.parametrize(
    ("forward", "backward", "message"),
    [
        (lambda x: x * np.nan, lambda y: y, "NaN"),
        (lambda x: x, lambda y: y * np.nan, "NaN"),
        (lambda x: x[1:], lambda y: y, "matvec must .* 40"),
        (lambda x: x, lambda y: y[1:], "rmatvec must .* 40"),
        (np.cumsum, np.cumsum, "not the adjoint"),
        (lambda x: x, None, "no rmatvec"),
    ],
)
def test_faulty_operators(forward, backward, message, is_part):
    A = LinearOperator((40, 40), forward, backward, dtype=float)
    A = 2 * A + of(np.eye(40)) if is_part else A
    with pytest.raises((ValueError, TypeError, np.linalg.LinAlgError), match=message):
        lsops.lstsq(A, np.ones(40))


needs_newer_scipy = pytest.mark.skipif(
    np.lib.NumpyVersion(scipy.__version__) < "1.18.0", reason="needs SciPy 1.18"
)


@needs_newer_scipy
def test_a_batched_operator_is_refused():
    with pytest.raises(ValueError, match="batched"):
        lsops.lstsq(of(np.ones((2, 4, 3))), np.ones(4))


@needs_newer_scipy
@pytest.mark.parametrize("dtype", DTYPES)
def test_arrays_of_another_library(dtype, rng):
    xp = pytest.importorskip("array_api_strict")
    M, b = normal(rng, (9, 4), dtype), normal(rng, 9, dtype)

    class Theirs(LinearOperator):
        def __init__(self, device=None):
            self.M = xp.asarray(M, device=device)
            super().__init__(self.M.dtype, M.shape, xp=xp)

        def _matvec(self, x):
            return self.M @ xp.asarray(x, device=self.M.device)

        def _rmatvec(self, y):
            return xp.conj(self.M.T) @ y

    assert error(lsops.lstsq(Theirs(), xp.asarray(b)).x, lapack(M, b)) < 1e-10
    assert error(lsops.lsqr(Theirs(), b).x, lapack(M, b)) < 1e-5
    with pytest.raises(TypeError, match="array_api_strict that NumPy cannot read"):
        lsops.lstsq(Theirs(xp.Device("device1")), b)


@pytest.mark.parametrize("unit", [1, 1e20])
@pytest.mark.parametrize("method", ["auto", "cholesky", "qr"])
def test_centring_a_constant_column(unit, method, lazy, rng):
    X, b = unit * random_sparse(rng, 64, 12).toarray(), normal(rng, 64)
    X[:, 3], means = unit, X.mean(axis=0)
    means[3] = unit
    A = lsops.operator(of(sp.csr_array(X)) - of(np.ones((64, 1))) @ of(means[None]))
    result = lsops.lstsq(A, b, method=method)
    assert result.converged and error(result.x, lapack(X - means, b)) < 1e-7


@pytest.mark.parametrize("dtype", DTYPES)
def test_picked_rows_of_a_kronecker_product(dtype, lazy, monkeypatch, rng):
    A, B, C = (random_sparse(rng, m, n, dtype) for m, n in [(6, 4), (5, 3), (4, 2)])
    picks = sp.diags_array(normal(rng, 120, dtype), format="csr")[rng.integers(120, size=50)]
    truth = picks @ sp.kron(sp.kron(A, B), C).toarray()
    K = assert_known(of(picks) @ lsops.kron(lsops.kron(A, B.toarray()), C), truth)
    monkeypatch.setattr(Derived, "blocks", lambda _: pytest.fail("it was written out"))
    scaled_gram(K, 0.0, "a test")


def test_products_of_singular_values_that_are_lost_in_rounding(rng):
    sound, doubtful = (with_spectrum(rng, 4, 3, [1, 0.5, least]) for least in (1e-10, 2e-7))
    F, K = lsops.pinv(lsops.kron(sound, sound)), np.kron(sound, sound)
    assert (F.method, F.rank) == ("kronecker", 8)
    assert error(F @ np.eye(16), np.linalg.pinv(K, 1e-14)) < 1e-4  # ε times the condition number
    with pytest.raises(np.linalg.LinAlgError, match="set damp"):
        lsops.pinv(lsops.kron(doubtful, doubtful))


def test_ours_inside_pylops(rng):
    A, B = normal(rng, (4, 3)), normal(rng, (5, 2))
    K, y = np.kron(A, B), normal(rng, 20)
    product = pylops.Identity(20) @ lsops.kron(A, B)
    for mixed in product, pylops.Kronecker(lsops.operator(A), lsops.operator(B)):
        np.testing.assert_allclose((mixed.H @ y).ravel(), K.T @ y)
    assert (product.H @ y).shape == (6,)
