import importlib
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as scipy_linalg
from helpers import TIGHT, deficient, dense, error, lapack, matrix_free, normal, random_sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose

import lsops

solvers = pytest.mark.parametrize("solve", [lsops.lsqr, lsops.lsmr, lsops.cgls])


@pytest.mark.parametrize("name", ["lsqr", "lsmr"])
def test_scipys_own_tests(name, monkeypatch):
    np.random.seed(0)  # noqa: NPY002 - their matrix is drawn from the global generator
    module = importlib.import_module(f"scipy.sparse.linalg._isolve.tests.test_{name}")
    monkeypatch.setattr(module, name, getattr(lsops, name))
    tests = [value for key, value in vars(module).items() if key.startswith("test_")]
    for key, case in vars(module).items():
        if key.startswith("Test"):
            (instance := case()).setup_method()
            tests += [
                getattr(instance, method) for method in dir(case) if method.startswith("test")
            ]
    assert len(tests) >= 5
    for test in tests:
        test()


@pytest.mark.parametrize(("ours", "theirs"), [("lsqr", "lsqr"), ("lsmr", "lsmr"), ("cgls", "lsqr")])
def test_signature_is_scipys(ours, theirs):
    def positional(function):
        parameters = inspect.signature(function).parameters.values()
        return [(p.name, p.default) for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]

    assert positional(getattr(lsops, ours)) == positional(getattr(scipy_linalg, theirs))


@pytest.mark.parametrize("solve", [lsops.lsqr, lsops.cgls])
@pytest.mark.parametrize("options", [{"iter_lim": 6}, {"atol": 1e-4}, {"conlim": 8}])
def test_tuple_is_scipys_lsqr(solve, options, rng):
    A, b = random_sparse(rng, 90, 40), normal(rng, 90)
    ours, theirs = (f(A, b, calc_var=True, **options) for f in (solve, scipy_linalg.lsqr))
    names = ("x", "istop", "itn", "r1norm", "r2norm", "anorm", "acond", "arnorm", "xnorm", "var")
    for name, value, expected in zip(names, ours, theirs, strict=True):
        assert getattr(ours, name) is value
        assert_allclose(value, expected, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("options", [{"maxiter": 6}, {"atol": 1e-4}, {"conlim": 1.3}])
def test_tuple_is_scipys_lsmr(options, rng):
    A, b = random_sparse(rng, 90, 40), normal(rng, 90)
    ours, theirs = lsops.lsmr(A, b, **options), scipy_linalg.lsmr(A, b, **options)
    names = ("x", "istop", "itn", "normr", "normar", "norma", "conda", "normx")
    for name, value, expected in zip(names, ours, theirs, strict=True):
        assert getattr(ours, name) is value
        assert_allclose(value, expected, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("solve", [lsops.lsqr, lsops.cgls])
def test_figure_3_of_paige_and_saunders(solve):
    A, b, x = lsops.gallery.paige_saunders(20, 10, damp=1e-3)
    firsts = []
    result = solve(A, b, 1e-3, conlim=100, calc_var=True, callback=lambda s: firsts.append(s.x[0]))
    assert_allclose(firsts[:3], [-0.63564, -0.47282, -0.28075], atol=1e-5)
    assert result.r2norm == pytest.approx(0.981216, abs=1e-6)
    assert_allclose(result.se[:2], [2.11572, 0.884665], rtol=3e-6)
    assert (result.istop, result.converged) == (2, True)
    assert_allclose(result.x, x, atol=1e-6)


@pytest.mark.parametrize(("m", "damp", "divisor"), [(9, 0, 4), (9, 0.5, 9), (5, 0, 1), (3, 0.5, 3)])
def test_divisor_of_the_standard_errors(m, damp, divisor, rng):
    result = lsops.lsqr(normal(rng, (m, 5)), normal(rng, m), damp, calc_var=True)
    assert_allclose(result.se, result.r2norm * np.sqrt(result.var / divisor))


@pytest.mark.parametrize("solve", [lsops.lsqr, lsops.cgls])
@pytest.mark.parametrize("M", [None, "diagonal", "ssor"])
def test_complex_var_is_the_real_diagonal(solve, M, rng):
    A, b = normal(rng, (12, 5), complex), normal(rng, 12, complex)
    var = solve(A, b, 0.2, 0, 0, iter_lim=5, calc_var=True, M=M).var
    assert var.dtype == float
    assert_allclose(var, np.linalg.inv(A.conj().T @ A + 0.04 * np.eye(5)).diagonal().real)


@solvers
@pytest.mark.parametrize("M", [None, "ssor"])
@pytest.mark.parametrize("damp", [0, 0.7])
def test_estimates_describe_the_users_problem(solve, M, damp, rng):
    A, b, x0 = 50 * random_sparse(rng, 60, 30, complex), normal(rng, 60), normal(rng, 30) / 99
    states = []
    result = solve(A, b, damp, 0, 0, 0, 6, x0=x0, M=M, callback=states.append, history=True)
    assert [state.itn for state in states] == [1, 2, 3, 4, 5, 6]
    for state in [*states, result]:
        r, dx = b - A @ state.x, state.x - x0
        truth = {
            "r1norm": norm(r),
            "r2norm": np.hypot(norm(r), damp * norm(dx)),
            "arnorm": norm(A.conj().T @ r - damp**2 * dx),
            "xnorm": norm(state.x),
        }
        for name, value in truth.items():
            assert getattr(state, name) == pytest.approx(value, rel=1e-8)
            assert result.history[name][state.itn] == pytest.approx(value, rel=1e-8)


@solvers
def test_anorm_describes_the_preconditioned_operator(solve, rng):
    A, P = 1e6 * normal(rng, (9, 4)), np.diag([1e3, 2e3, 3e3, 4e3])
    result = solve(A, normal(rng, 9), 1e6, 0, 0, 0, 4, M=P)
    assert result.anorm == pytest.approx(norm(np.vstack([A, 1e6 * np.eye(4)]) @ P))


@solvers
@pytest.mark.parametrize("shape", [(30, 20), (20, 20), (15, 30)])
def test_least_norm_solution(solve, shape, rng):
    A, b = deficient(rng, *shape, 10), normal(rng, shape[0])
    assert error(solve(A, b, 0, 1e-13, 1e-13, 0, 200).x, lapack(A, b)) < 1e-9


@solvers
@pytest.mark.parametrize("M", [None, "ichol"])
@pytest.mark.parametrize("consistent", [True, False])
def test_zero_tolerance_stops_at_machine_precision(solve, M, consistent, rng):
    A = random_sparse(rng, 200, 60)
    b = A @ normal(rng, 60) if consistent else normal(rng, 200)
    result = solve(A, b, 0, 0, 0, 0, 1000, M=M)
    assert result.converged
    assert result.istop == (4 if consistent else 5)
    assert error(result.x, lapack(A, b)) < 1e-14


@solvers
@pytest.mark.parametrize("form", [sp.csr_array, dense, matrix_free])
@pytest.mark.parametrize("M", [None, "diagonal"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_each_column_of_a_block_stops_on_its_own(solve, form, M, dtype, rng):
    A, B = random_sparse(rng, 80, 40, dtype), normal(rng, (80, 15))
    B[:, 1], B[:, 2], B[:, 3] = 0, 1e100 * B[:, 2], np.linalg.svd(dense(A).real)[0][:, 0]
    block = solve(form(A), B, 0.1, M=M)
    assert block.x.shape == (40, 15)
    assert block.converged.all()
    assert len(set(block.itn)) > 1
    for j in range(15):
        single = solve(form(A), B[:, j], 0.1, M=M)
        assert (block.itn[j], block.istop[j]) == (single.itn, single.istop)
    X = solve(form(A), B, 0.1, 1e-13, 1e-13, 1e8, 200, M=M).x
    assert max(map(error, X.T, lapack(A, B, 0.1).T)) < 1e-11


@solvers
@pytest.mark.parametrize(
    "form",
    [
        list,
        pd.Series,
        pd.DataFrame,
        sp.coo_array,
        lambda b: b[None],
        lambda b: sp.csc_array(b[:, None]),
    ],
)
def test_forms_of_b(solve, form, rng):
    A, b = normal(rng, (9, 4)), normal(rng, 9)
    assert error(solve(A, form(b)).x, lapack(A, b)) < 1e-9


@solvers
@pytest.mark.parametrize("M", [None, "ichol", "ssor", "diagonal"])
@pytest.mark.parametrize("dtype", ["f", "F"])
def test_single_precision_is_opt_in(solve, M, dtype, rng):
    A, b = random_sparse(rng, 60, 25, dtype), normal(rng, (60, 2), "f")
    assert solve(A, b, M=M).x.dtype == dtype.replace("f", "d").replace("F", "D")
    result = solve(A, b, 0.1, 1e-6, 1e-6, 1e8, 99, M=M, dtype=dtype)
    assert result.x.dtype == dtype
    assert error(result.x, lapack(A, b, 0.1)) < 1e-4


@solvers
def test_callback_can_stop_the_solve(solve, rng):
    def stop(state):
        if state.itn == 3:
            raise StopIteration

    result = solve(random_sparse(rng, 60, 30), normal(rng, 60), callback=stop)
    assert (result.itn, result.converged) == (3, False)
    assert "callback" in result.message


@solvers
def test_show_and_progress(solve, rng, capsys):
    result = solve(random_sparse(rng, 60, 30), normal(rng, 60), show=True, progress=True)
    out, err = capsys.readouterr()
    rows = [line.split() for line in out.splitlines() if line[:6].strip().isdigit()]
    assert [int(row[0]) for row in rows] == list(range(result.itn + 1))
    assert float(rows[-1][1]) == pytest.approx(result.x[0], rel=1e-4)
    assert result.message in out
    assert f"{result.itn} iterations" in err


@solvers
def test_result_pickles(solve):
    result = pickle.loads(pickle.dumps(solve([[2.0]], [6.0])))
    assert (result[0], result.x, result.converged) == (3, 3, True)
    assert "converged: True" in repr(result)


@solvers
def test_threads_repeat_their_bits(solve, eager_threads):
    A, b, x = lsops.gallery.surface(scale=0.1)
    first, second, serial = (solve(A, b, M="diagonal", workers=w, **TIGHT).x for w in (3, 3, 1))
    np.testing.assert_array_equal(first, second)
    assert max(error(first, x), error(serial, x)) < 1e-8
