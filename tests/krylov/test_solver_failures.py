"""Extreme, empty and faulty input: the answer is right, or the failure is told."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import TIGHT, dense, error, lapack, matrix_free, normal, random_sparse
from scipy.sparse.linalg import LinearOperator

import lsops

solvers = pytest.mark.parametrize("solve", [lsops.lsqr, lsops.lsmr, lsops.cgls])


@solvers
@pytest.mark.parametrize("scale", [1e-300, 1e-170, 1e-30, 1e170, 1e300])
@pytest.mark.parametrize(
    "M", [None, "diagonal", "ssor", "ichol", "qr", "lu", np.diag(np.linspace(1, 2, 20))]
)
@pytest.mark.parametrize("damp", [0, 0.5])
def test_units_do_not_matter(solve, scale, M, damp, rng):
    A, b, x0 = random_sparse(rng, 50, 20), normal(rng, 50), normal(rng, 20)
    result = solve(scale * A, scale * b, scale * damp, 1e-13, 1e-13, 1e8, 99, x0=x0, M=M)
    assert result.converged
    assert error(result.x, lapack(A, b, damp, x0)) < 1e-11
    assert result.r1norm / scale == pytest.approx(np.linalg.norm(b - A @ result.x))


@pytest.mark.parametrize("form", [dense, matrix_free])
@pytest.mark.parametrize("scale", [1e-170, 1e170])
@pytest.mark.parametrize("M", [None, "diagonal"])
def test_standard_errors_do_not_depend_on_units(form, scale, M, rng):
    A, b = random_sparse(rng, 50, 6), normal(rng, 50)
    truth = np.linalg.norm(b - A @ lapack(A, b)) * np.sqrt(
        np.linalg.inv(dense(A.T @ A)).diagonal() / 44
    )
    assert error(lsops.lsqr(form(scale * A), scale * b, calc_var=True, M=M).se, truth) < 1e-6


@solvers
@pytest.mark.parametrize("form", [sp.csr_array, dense, matrix_free])
@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0), (4, 3)])
@pytest.mark.parametrize("damp", [0, 1])
def test_empty_and_zero(solve, form, shape, damp):
    names = [None, "diagonal"] + (
        [] if form is matrix_free else ["ssor", "ichol", "cholesky", "qr", "lu", "gauss_jordan"]
    )
    for M in names:
        result = solve(form(np.zeros(shape)), np.ones(shape[0]), damp, M=M, history=True)
        assert (result.istop, result.itn, result.converged) == (0, 0, True)
        np.testing.assert_array_equal(result.x, np.zeros(shape[1]))
        assert result.r1norm == pytest.approx(shape[0] ** 0.5)


@solvers
def test_no_right_hand_sides(solve):
    assert solve(np.eye(3), np.zeros((3, 0)), M="ichol").x.shape == (3, 0)


@solvers
def test_zero_b_with_a_start(solve, rng):
    A, x0 = normal(rng, (9, 4)), normal(rng, 4)
    assert error(solve(A, np.zeros(9), 2.0, x0=x0).x, lapack(A, np.zeros(9), 2.0, x0)) < 1e-9
    assert error(solve(A, np.zeros(9), x0=x0).x, np.zeros(4)) < 1e-9


@solvers
def test_only_default_limits_warn(solve, rng):
    A, B = normal(rng, (60, 30)) * np.logspace(0, -5, 30), normal(rng, (60, 3))
    with pytest.warns(lsops.ConvergenceWarning, match="iteration limit") as caught:
        result = solve(A, B, **TIGHT)
    assert [warning.filename for warning in caught] == [__file__]
    assert not result.converged.any()
    assert (solve(A, B, 0, 0, 0, 0, 5).istop == 7).all()
    assert (solve(A, B, conlim=10).istop == 3).all()


def test_default_conlim_warns():
    A, b = np.diag([1, 1e-5, 1e-10, 2e-10]), np.ones(4)
    with pytest.warns(lsops.ConvergenceWarning, match="conlim"):
        assert not lsops.lsqr(A, b, atol=0, btol=0, iter_lim=99).converged
    assert lsops.lsqr(A, b, atol=0, btol=0, iter_lim=99, conlim=1e8).istop == 3


@solvers
@pytest.mark.parametrize("last", [0, 1e-30])
def test_singular_preconditioner_is_not_believed(solve, last, rng):
    A, b = normal(rng, (20, 5)), normal(rng, 20)
    with pytest.warns(lsops.ConvergenceWarning, match="M may be nearly singular"):
        result = solve(A, b, 0, 1e-6, 1e-6, 0, 99, M=np.diag([1, 1, 1, 1, last]))
    assert (result.converged, result.istop) == (False, 6)


@solvers
def test_poor_preconditioner_does_not_stop_early(solve, rng):
    A, b = normal(rng, (20, 5)), normal(rng, 20)
    result = solve(A, b, 0, 1e-6, 1e-6, 0, 99, M=np.diag([1, 1, 1, 1, 1e-7]))
    assert result.converged
    assert error(result.x, lapack(A, b)) < 1e-4


@solvers
@pytest.mark.parametrize("wrongness", [1e-3, 1])
def test_wrong_adjoint_is_named(solve, wrongness, rng):
    A = normal(rng, (30, 10))
    B = A + wrongness * normal(rng, A.shape)
    with pytest.warns(lsops.ConvergenceWarning, match="rmatvec is not the adjoint"):
        result = solve(LinearOperator(A.shape, A.dot, B.T.dot), normal(rng, 30))
    assert not result.converged
    assert "adjoint" in result.message


@solvers
@pytest.mark.parametrize("name", ["A", "M"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("good_calls", [0, 4])
def test_nonfinite_product_stops_the_solve(solve, name, value, good_calls, rng):
    A, calls = normal(rng, (20, 20)), iter(range(999))

    def faulty(x):
        return A @ x if next(calls) < good_calls else np.full(20, value)

    op = LinearOperator(A.shape, faulty, A.T.dot, dtype=float)
    with pytest.raises(np.linalg.LinAlgError, match=f"with {name} gave NaN or infinity"):
        solve(op, np.ones(20)) if name == "A" else solve(A, np.ones(20), M=op)


@solvers
def test_operator_that_returns_its_argument(solve, rng):
    identity, b = LinearOperator((5, 5), lambda x: x, lambda x: x), normal(rng, 5)
    assert error(solve(identity, b, 1.0, M=identity).x, b / 2) < 1e-14


def test_solution_too_large_to_hold():
    with pytest.raises(np.linalg.LinAlgError, match="too large"):
        lsops.lsqr([[1e-200]], [1e200])


HOLED = np.array([[1, 0], [2, 3], [0, np.nan]])


@solvers
@pytest.mark.parametrize(
    ("arguments", "exception", "complaint"),
    [
        ({"A": HOLED}, ValueError, r"A\[2, 1\] is NaN"),
        ({"A": sp.csc_array(HOLED)}, ValueError, r"A\[2, 1\] is NaN"),
        ({"b": [1, -np.inf, 0]}, ValueError, r"b\[1\] is infinity"),
        ({"x0": [0, np.nan]}, ValueError, r"x0\[1\] is NaN"),
        ({"M": HOLED[1:]}, ValueError, r"M\[1, 1\] is NaN"),
        ({"b": [1, 2]}, ValueError, r"b must have shape \(3,\).*got shape \(2,\)"),
        ({"x0": [1, 2, 3]}, ValueError, r"x0 must have shape \(2,\)"),
        ({"x0": np.eye(2)}, ValueError, "x0 must have 1 column"),
        ({"atol": -1}, ValueError, "atol must be finite and non-negative"),
        ({"damp": np.nan}, ValueError, "damp must be finite"),
        ({"damp": 1j}, TypeError, "damp must be a real number"),
        ({"M": "ilu"}, ValueError, "unknown preconditioner 'ilu'; expected one of .*'ichol'"),
        ({"M": np.eye(3)}, ValueError, r"M must have shape \(2, 2\)"),
        ({"M": lsops.precond.from_normal(-np.eye(2))}, np.linalg.LinAlgError, "positive definite"),
        ({"M": LinearOperator((2, 2), lambda x: x)}, TypeError, "M has no rmatvec"),
        ({"A": LinearOperator((3, 2), np.ones((3, 2)).dot)}, TypeError, "A has no rmatvec"),
        ({"dtype": int}, TypeError, "dtype must be float32"),
        ({"dtype": "f", "b": [1j, 0, 0]}, TypeError, "the problem is complex"),
        ({"workers": 0}, ValueError, "workers must be positive"),
        ({"callback": 3}, TypeError, "callback must be callable"),
    ],
)
def test_bad_arguments(solve, arguments, exception, complaint):
    with pytest.raises(exception, match=complaint):
        solve(**{"A": np.eye(3, 2), "b": np.ones(3)} | arguments)
