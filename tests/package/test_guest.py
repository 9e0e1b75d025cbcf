"""lsops as a guest in a process: Ctrl-C while code loads, forks, threads, and garbage."""

import functools
import gc
import os
import subprocess
import sys
import threading
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import METHODS, deficient, matrix_free, random_sparse, recurrence, with_spectrum

import lsops
from lsops._compiled import threads
from lsops.precond._base import BUILDERS

M, N = 907, 211  # by which the arrays of these problems are known


def python(program):
    paths = os.pathsep.join(str(Path(file).parents[up]) for file, up in _ROOTS)
    command, env = [sys.executable, "-c", program], os.environ | {"PYTHONPATH": paths}
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


_ROOTS = (lsops.__file__, 1), (__file__, 0), (__file__, 1)


def public_calls():
    rng = np.random.default_rng(0)
    A, b = random_sparse(rng, M, N, density=0.02), rng.normal(size=M)
    singular, hard = deficient(rng, M, N, N - 9), with_spectrum(rng, M, N, np.logspace(0, -14, N))
    B, c = np.ones((1, N)), [1.0]

    def asked(F):
        return F @ b, F.H @ b[:N], F.variances(), F.covariance([0]), F.leverage(), F.cond()

    def refused(call, *arguments, **options):
        with suppress(ValueError, MemoryError, np.linalg.LinAlgError):
            call(*arguments, **options)

    calls = {
        "stream": lambda: lsops.StreamingQR(A, b).add_rows(A, b).solve(),
        "blocks": lambda: lsops.lstsq(lsops.RowBlocks([A[:400], A[400:]]), b, se=True),
        "iterating inverse": lambda: lsops.pinv(A, method="lsqr").H @ b[:N],
        "added rows": lambda: lsops.pinv(A).add_rows(B).refactor(sp.vstack([A, B])),
        "constraints": lambda: lsops.lstsq(A, b, constraints=(B, c), se=True),
        "contradiction": lambda: refused(lsops.lstsq, A, b, constraints=(B[[0, 0]], [0, 1])),
        "no memory": lambda: lsops.lstsq(singular, b, memory=1000, se=True),
        "overflow": lambda: refused(lsops.lstsq, recurrence(M, 1, -3), b),
        "missing": lambda: lsops.lstsq(A, np.c_[b, np.where(b > 1, np.nan, b)], missing="drop"),
        "progress": lambda: (lsops.lstsq(A, b, progress=True), lsops.lsqr(A, b, progress=True)),
        "wide": lambda: lsops.lstsq(A.T, b[:N], se=True),
        "kron": lambda: lsops.lstsq(lsops.kron(np.eye(2), A), np.r_[b, b]),
        "algebra": lambda: lsops.lstsq(lsops.vstack([2 * lsops.operator(A), A]), np.r_[b, b]),
        "grid": lambda: lsops.lstsq(matrix_free(A), b, damp=0.1, grid=(N,)),
        "irls": lambda: lsops.irls(A, b),
        "regularize": lambda: [lsops.regularize(A, b, **o) for o in ({}, {"noise": 28.0})],
        "compare": lambda: lsops.compare(A, b),
        "sampled": lambda: lsops.variances(A, method="random", samples=8).interval(),
        "covariance": lambda: [lsops.covariance(A, b, columns=[0], kind=k) for k in ("HC1", "HC3")],
        "adjoint": lambda: lsops.check_adjoint(matrix_free(A)),
    }
    forms = {"sparse": A, "singular": singular, "hard": hard, "operator": matrix_free(singular)}
    for name, form in forms.items():
        calls[f"lstsq {name}"] = functools.partial(lsops.lstsq, form, b, se=True)
        calls[f"nullspace {name}"] = functools.partial(lsops.nullspace, form)
        calls[f"condest {name}"] = functools.partial(lsops.condest, form)
    for method in METHODS:
        calls[f"pinv {method}"] = lambda m=method: asked(lsops.pinv(singular, method=m))
        calls[f"hard {method}"] = functools.partial(refused, lsops.lstsq, hard, b, method=method)
    for solve in (lsops.lsqr, lsops.lsmr, lsops.cgls):
        calls[solve.__name__] = functools.partial(solve, A, b, history=True)
    for name in BUILDERS:
        calls[f"M={name}"] = functools.partial(lsops.lsqr, A, b, 0.1, M=name)
    return calls


def arrays_left_by(call):
    """Return the shapes of the arrays that only the collector would free."""
    gc.collect(0)
    gc.disable()
    try:
        with warnings.catch_warnings(action="ignore"):
            call()
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect(0)
        held = gc.get_referents(*gc.garbage)
        held += gc.get_referents(*(part for part in held if type(part) in (tuple, dict)))
        return [part.shape for part in held if type(part) is np.ndarray and part.size >= N - 9]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()


CALLS = public_calls()


@pytest.mark.parametrize("name", CALLS)
def test_no_call_leaves_its_arrays_to_the_collector(name):
    # The compiler leaves garbage, which holds the frames of the first call.
    assert not arrays_left_by(CALLS[name]) or not arrays_left_by(CALLS[name])


def test_a_cycle_would_be_noticed():
    def call():
        cycle = [np.ones(M)]
        cycle.append(cycle)

    assert arrays_left_by(call) == [(M,)]


@pytest.mark.parametrize("halt", [None, lambda: None], ids=["sharing", "waiting"])
def test_failed_tasks_leave_no_arrays(halt):
    def call():
        array, together = np.ones(M), threading.Barrier(2)

        def fail():
            together.wait()
            raise ValueError(array.size)

        with suppress(ValueError):
            threads.run([fail, fail], halt)

    assert not arrays_left_by(call)


def test_ctrl_c_waits_for_every_import():
    """Each module that a first call imports is interrupted, and must be imported whole."""
    program = """
import signal, sys, warnings, lsops, test_guest
signal.signal(signal.SIGINT, signal.default_int_handler)
warnings.simplefilter("ignore")
pressed, cut_short = set(), []
class Finder:
    def find_spec(self, name, path, target=None):
        if name not in pressed:
            pressed.add(name)
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                cut_short.append(name)
sys.meta_path.insert(0, Finder())
heard = 0
for call in test_guest.CALLS.values():
    while True:
        try:
            call()
            break
        except KeyboardInterrupt:
            heard += 1
print(heard > 2, signal.getsignal(signal.SIGINT) is signal.default_int_handler, *cut_short)
"""
    assert python(program) == ["True", "True"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_fork_while_another_thread_loads_kernels_or_holds_an_inverse():
    program = """
import os, signal, sys, threading, time, numpy as np, scipy.sparse as sp, lsops
from scipy.sparse.linalg import LinearOperator
A, x = sp.diags_array([1.0, 3.0], offsets=[-1, 0], shape=(301, 300), format="csr"), np.ones(300)
reached = threading.Event()
def pause():
    if threading.current_thread().name == "busy" and not reached.is_set():
        reached.set()
        time.sleep(0.3)
def fork_during(solve):
    reached.clear()
    (busy := threading.Thread(target=solve, name="busy")).start()
    assert reached.wait(600)
    if not (child := os.fork()):
        signal.alarm(120)
        os._exit(not np.allclose(solve(), x))
    print(os.waitpid(child, 0)[1])
    busy.join()
class Finder:
    def find_spec(self, name, path, target=None):
        if name.startswith("numba"):
            pause()
sys.meta_path.insert(0, Finder())
fork_during(lambda: lsops.lsqr(A, A @ x, atol=1e-12, btol=1e-12).x)
slow = LinearOperator(A.shape, lambda v: (pause(), A @ v)[1], A.T.dot, dtype=float)
F = lsops.pinv(slow, method="lsqr")
fork_during(lambda: F @ (A @ x))
"""
    assert python(program) == ["0", "0"]


def test_no_attribute_takes_the_lock_of_functools():
    modules = [module for name, module in sys.modules.items() if name.startswith("lsops.")]
    kinds = {kind for module in modules for kind in vars(module).values() if isinstance(kind, type)}
    members = [m for k in kinds if k.__module__.startswith("lsops") for m in vars(k).values()]
    assert len(members) > 500
    assert not any(isinstance(member, functools.cached_property) for member in members)


@pytest.mark.parametrize(
    ("setting", "count"),
    [("1,1", 1), ("3,1", 3), (" 2 , 4", 2), ("64", 8), ("0", 8), ("", 8), ("²", 8), ("all", 8)],
)
def test_omp_num_threads(monkeypatch, setting, count):
    monkeypatch.setattr(threads, "_cores", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert threads.available() == count
