import pickle
from types import SimpleNamespace

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from helpers import TIGHT, dense, error, lapack, matrix_free, normal, random_sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lsops


def messy_csr(A):
    """Each entry split in two, with the rows unsorted and 64-bit indices."""
    coo = A.tocoo()
    order = np.lexsort((-np.tile(coo.col, 2), np.tile(coo.row, 2)))
    B = sp.csr_array(
        (np.tile(coo.data / 2, 2)[order], np.tile(coo.col, 2)[order], 2 * A.indptr), A.shape
    )
    B.indices, B.indptr = B.indices.astype(np.int64), B.indptr.astype(np.int64)
    return B


def read_only(A):
    A = A.copy()
    for array in (A.data, A.indices, A.indptr):
        array.flags.writeable = False
    return A


def reusing_buffers(A):
    out, back = np.empty(A.shape[0], A.dtype), np.empty(A.shape[1], A.dtype)
    A = dense(A)
    return LinearOperator(
        A.shape,
        lambda x: np.matmul(A, x, out=out),
        lambda y: np.matmul(A.conj().T, y, out=back),
        dtype=A.dtype,
    )


FORMS = {
    **{
        f"{name}_{kind}": getattr(sp, f"{name}_{kind}")
        for name in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok")
        for kind in ("array", "matrix")
    },
    "messy": messy_csr,
    "read_only": read_only,
    "dense": dense,
    "fortran": lambda A: np.asfortranarray(dense(A)),
    "strided": lambda A: np.repeat(dense(A), 2, axis=1)[:, ::2],
    "swapped": lambda A: dense(A).astype(A.dtype.newbyteorder()),
    "objects": lambda A: dense(A).astype(object),
    "unmasked": lambda A: np.ma.array(dense(A)),
    "np.matrix": lambda A: dense(A).view(np.matrix),
    "lists": lambda A: dense(A).tolist(),
    "wrapped": aslinearoperator,
    "free": matrix_free,
    "reusing": reusing_buffers,
    "duck": lambda A: SimpleNamespace(shape=A.shape, matvec=A.dot, rmatvec=A.conj().T.dot),
    "pylops": lambda A: pylops.MatrixMult(dense(A), dtype=A.dtype),
}


def assert_acts_like(op, matrix, rng):
    assert isinstance(op, LinearOperator)
    assert (op.shape, op.dtype) == (matrix.shape, matrix.dtype)
    assert lsops.check_adjoint(op) < 1e-13
    for ours, truth in [(op, matrix), (op.H, matrix.conj().T), (op.T, matrix.T)]:
        for dtype in (float, complex):
            for tail in [(), (1,), (15,)]:
                X = normal(rng, (truth.shape[1], *tail), dtype)
                assert error(ours @ X, truth @ X) < 1e-14
    y = normal(rng, matrix.shape[0])
    assert error(op.rmatvec(y), matrix.conj().T @ y) < 1e-14


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_matrix(form, dtype, rng):
    A, b = random_sparse(rng, 14, 9, dtype), normal(rng, 14)
    given = FORMS[form](A)
    assert_acts_like(lsops.operator(given), dense(A), rng)
    assert error(lsops.lsqr(given, b, M="diagonal", **TIGHT).x, lapack(A, b)) < 1e-11


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", [sp.csr_array, dense, matrix_free])
def test_composites(form, dtype, rng):
    A, B = random_sparse(rng, 14, 9, dtype), normal(rng, (3, 9))
    D = dense(A)
    assert_acts_like(lsops.damped(form(A), 0.3), np.vstack([D, 0.3 * np.eye(9)]), rng)
    assert_acts_like(lsops.damped(form(A), 0), np.vstack([D, np.zeros((9, 9))]), rng)
    assert_acts_like(lsops.normal(form(A), 0.3), D.conj().T @ D + 0.09 * np.eye(9), rng)
    assert_acts_like(lsops.vstack([B, form(A)]), np.vstack([B, D]), rng)


@pytest.mark.parametrize(
    ("given", "expected"),
    [("?", "d"), ("i1", "d"), ("u8", "d"), ("f", "f"), ("F", "F"), ("g", "d")],
)
def test_dtypes(given, expected):
    A = sp.csr_array(np.eye(3, dtype=given))
    for op in (lsops.operator(A), lsops.damped(A, 1), lsops.normal(dense(A), 1), lsops.vstack([A])):
        assert op.dtype == expected
        assert (op @ np.ones(3, "f")).dtype == expected


def test_duplicates_of_a_small_integer_type_do_not_wrap():
    A = sp.coo_array((np.array([100, 100], "i1"), ([0, 0], [0, 0])))
    assert lsops.operator(A) @ [1.0] == 200


def test_input_is_left_as_it_was(rng):
    A = messy_csr(random_sparse(rng, 14, 9))
    before = [array.copy() for array in (A.data, A.indices, A.indptr)]
    lsops.lsqr(A, np.ones(14), M=["diagonal", "ichol"])
    for array, original in zip((A.data, A.indices, A.indptr), before, strict=True):
        np.testing.assert_array_equal(array, original)


def test_pickles(rng):
    A = random_sparse(rng, 14, 9)
    assert_acts_like(pickle.loads(pickle.dumps(lsops.normal(A).H)), dense(A.T @ A), rng)


def test_check_adjoint_catches_a_missing_conjugate(rng):
    A = normal(rng, (8, 5), complex)
    with pytest.raises(ValueError, match="not the adjoint"):
        lsops.check_adjoint(LinearOperator(A.shape, A.dot, A.T.dot, dtype=complex))


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr"])
@pytest.mark.parametrize(
    ("array", "value", "complaint"),
    [("indices", 99, "index 99"), ("indices", -1, "index -1"), ("indptr", 9, "never decrease")],
)
def test_corrupt_structure(layout, array, value, complaint):
    A = sp.eye_array(5, format=layout)
    getattr(A, array)[1] = value
    with pytest.raises(ValueError, match=f"A is corrupt.*{complaint}"):
        lsops.operator(A)


@pytest.mark.parametrize(
    ("call", "exception", "complaint"),
    [
        (lambda: lsops.operator(np.ones((2, 2, 2))), ValueError, "expected 2-D A"),
        (lambda: lsops.operator("A.mtx"), TypeError, "A must hold numbers"),
        (lambda: lsops.operator(None), TypeError, "A must be an array of numbers"),
        (lambda: lsops.operator([[1, 2], [3]]), TypeError, "A must be an array of numbers"),
        (lambda: lsops.operator(np.ma.masked_equal([[1, 2]], 2)), ValueError, "masked"),
        (lambda: lsops.vstack([np.eye(2), np.eye(3)]), ValueError, r"blocks\[1\] must have 2"),
        (lambda: lsops.vstack([]), ValueError, "at least one"),
        (lambda: lsops.damped(np.eye(2), -1), ValueError, "damp must be finite and non-negative"),
    ],
)
def test_bad_input(call, exception, complaint):
    with pytest.raises(exception, match=complaint):
        call()
