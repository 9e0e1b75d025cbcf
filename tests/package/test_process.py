"""Threads, child processes, interruption, memory and installation."""

import ast
import gc
import multiprocessing
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import error
from numpy.testing import assert_array_equal

import lsops

PACKAGE = Path(lsops.__file__).parent


def python(program):
    env = os.environ | {"PYTHONPATH": str(PACKAGE.parent)}
    return subprocess.run(
        [sys.executable, "-c", program],
        capture_output=True,
        text=True,
        timeout=900,
        check=True,
        env=env,
    ).stdout


def solve_twice(operator, P, F, b):
    return np.r_[
        lsops.lsqr(operator, b, M=P).x, F @ b, lsops.lstsq(operator, b, method="cholesky").x
    ]


@pytest.fixture(scope="module")
def shared():
    A, b, x = lsops.gallery.surface(scale=0.15)  # large enough to use the thread pool
    arguments = lsops.operator(A), lsops.precond.ichol(A), lsops.pinv(A), b
    serial = solve_twice(*arguments)
    assert error(serial, np.tile(x, 3)) < 1e-4
    return arguments, serial


def test_eight_threads(shared):
    arguments, serial = shared
    with ThreadPoolExecutor(8) as pool:
        for future in [pool.submit(solve_twice, *arguments) for _ in range(8)]:
            assert_array_equal(future.result(), serial)


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "start", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_child_processes(shared, start):
    arguments, serial = shared
    with multiprocessing.get_context(start).Pool(1) as pool:
        assert_array_equal(pool.apply_async(solve_twice, arguments).get(200), serial)


def test_joblib(shared):
    arguments, serial = shared
    # joblib maps large arrays read-only, and gives each worker fewer threads.
    for x in joblib.Parallel(2)(joblib.delayed(solve_twice)(*arguments) for _ in range(2)):
        assert error(x, serial) < 1e-9


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    "call", ["lsops.lsqr(A, b, 0, 0, 0, 0, 10**9, M=P)", "lsops.pinv(A, method='qr')"]
)
def test_ctrl_c_stops_long_work(call):
    program = f"""
import os, signal, threading, lsops, numpy as np, scipy.sparse as sp
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
for scale in (0.002, 1):
    A, b, _ = lsops.gallery.tomography(scale)
    P = sp.diags_array(np.logspace(0, -6 * (scale == 1), A.shape[1]))  # makes it slow
    if scale == 1:
        threading.Timer(3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        {call}
    except KeyboardInterrupt:
        print("stopped")
print(lsops.lstsq([[2.0]], [6.0], method="qr").x)
"""
    assert python(program).split() == ["stopped", "[3.]"]


def test_a_thousand_factorizations_leave_memory_flat():
    A, b, _ = lsops.gallery.grid2d(scale=0.0005)

    def used_after(count):
        for method in ["cholesky", "qr", "lu", "auto"] * (count // 4):
            lsops.pinv(A, method=method) @ b
        gc.collect()
        # The interpreter's cache of attribute names fills slowly, and would look like a leak.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        return tracemalloc.get_traced_memory()[0]

    used_after(4)
    tracemalloc.start()
    try:
        before = used_after(20)
        assert used_after(1000) - before < 100_000
    finally:
        tracemalloc.stop()


def test_import_compiles_nothing():
    program = """
import gc, numba, lsops
kernels = [f for f in gc.get_objects() if isinstance(f, numba.core.dispatcher.Dispatcher)]
print(len(kernels) > 50, sum(len(f.signatures) for f in kernels))
"""
    assert python(program).split() == ["True", "0"]


def test_small_dense_problems_compile_nothing():
    program = """
import gc, numba, lsops, numpy as np
rng = np.random.default_rng(0)
for shape, dtype in [((100, 10), "d"), ((100, 10), "f"), ((10, 40), "D"), ((1000, 30), "d")]:
    A, b = rng.normal(size=shape).astype(dtype), rng.normal(size=shape[0]).astype(dtype)
    assert np.allclose(lsops.lstsq(A, b).x, np.linalg.lstsq(A, b)[0], atol=1e-6)
kernels = [f for f in gc.get_objects() if isinstance(f, numba.core.dispatcher.Dispatcher)]
print([f.__name__ for f in kernels if f.signatures])
"""
    assert python(program).strip() == "[]"


def test_warmup_leaves_nothing_to_compile():
    program = """
import gc, numba, lsops, lsops._cli
def compiled():
    kind = numba.core.dispatcher.Dispatcher
    kernels = [f for f in gc.get_objects() if isinstance(f, kind)]
    return {(f.__name__, s) for f in kernels for s in f.signatures}
status, before = lsops._cli.main(["warmup"]), compiled()
for name in ("grid2d", "grid3d", "surface", "tomography", "panel", "tall", "effects", "words"):
    A, b, _ = getattr(lsops.gallery, name)(0.1)
    lsops.lstsq(A, b, min_norm=False), lsops.lsqr(A, b, M="ichol")
print(status, compiled() - before)
"""
    assert python(program).splitlines()[-1] == "0 set()"


def test_sizes_past_32_bits_do_not_wrap():
    n = 2**32 + 5
    A = sp.csr_array(([1.0], np.array([n - 1]), np.array([0, 1])), (1, n))
    assert lsops.operator(A)._indices[0] == n - 1
    with pytest.raises(ValueError, match="the limit is 2³¹"):
        lsops.pinv(A)


def test_imports_run_one_way():
    layers = [
        *("_errors", "_compiled", "_sparse", "_symbolic", "_factor", "_operators", "_problem"),
        *("_reduce", "precond", "_plan", "_krylov", "_null", "_direct", "_solvers", "_lstsq"),
        *("_statistics", "_optimize", "_regularize"),
    ]
    for depth, layer in enumerate(layers[1:], 1):
        for path in (PACKAGE / layer).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            used = {
                node.module.split(".")[0]
                for node in nodes
                if isinstance(node, ast.ImportFrom)
                and node.level == len(path.relative_to(PACKAGE).parts)
            }
            exported = {"_lstsq"} if path == PACKAGE / "precond/__init__.py" else set()  # auto
            assert used <= set(layers[:depth]) | exported, path
