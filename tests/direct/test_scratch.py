"""Factors on disk, and progress."""

import errno
import gc
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    chain_with_a_sum,
    deficient,
    dense,
    error,
    exact_solution,
    lapack,
    least_norm,
    normal,
    random_sparse,
)
from numpy.testing import assert_allclose

import lsops
from lsops._compiled import memory, scratch

both = pytest.mark.parametrize("method", ["cholesky", "qr"])
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="open files are read from /proc")


def open_in(folder, process="self"):
    """Return the status of each file that a process has open in this folder."""
    links = [link for link in Path(f"/proc/{process}/fd").iterdir() if link.exists()]
    return [link.stat() for link in links if str(link.readlink()).startswith(str(folder))]


@pytest.fixture(scope="module")
def grid():
    return lsops.gallery.grid3d(0.03)


@both
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("m", "n", "rank"), [(300, 150, 150), (90, 200, 90), (200, 120, 70)])
@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_all_that_a_factor_does(method, dtype, m, n, rank, rng, tmp_path):
    is_full = rank == min(m, n)
    A = random_sparse(rng, m, n, dtype, 0.015) if is_full else deficient(rng, m, n, rank, dtype)
    B, truth = normal(rng, (m, 11), dtype), np.linalg.pinv(dense(A), 1e-12)
    with lsops.pinv(A, method=method, scratch=tmp_path) as F:
        assert F.rank == rank
        assert "on disk" in repr(F)
        assert error(F @ B, truth @ B) < 1e-12
        assert error(F.H @ (truth @ B), truth.conj().T @ truth @ B) < 1e-12
        assert error(F.refactor(2 * A) @ B[:, 0], truth @ B[:, 0] / 2) < 1e-12
        assert error(F.variances(), (abs(truth) ** 2).sum(axis=1)) < 1e-10
        assert error(F.leverage(), np.diag(A @ truth)) < 1e-10
        T = dense(A if m > n else A.conj().T)[:, F.permutation]
        assert error(dense(F.R.conj().T @ F.R), T.conj().T @ T) < 1e-12


@both
@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.usefixtures("eager_threads")
def test_it_is_the_factor_that_memory_would_hold(method, workers, tmp_path, monkeypatch):
    monkeypatch.setattr("lsops._factor.triangular.by_blocks._ENTRIES_FOR_THREADS", 0)
    A, b, x = lsops.gallery.grid3d(0.05)
    held, F = (lsops.pinv(A, method=method, scratch=s, workers=workers) for s in (None, tmp_path))
    assert abs(F.R - held.R).max() < 1e-12
    assert_allclose(F.variances(), held.variances(), rtol=1e-10)
    with ThreadPoolExecutor(3) as pool:
        assert max(error(answer, x) for answer in pool.map(F.solve, [b] * 3)) < 1e-14


def test_q_goes_to_disk_too(rng, tmp_path, monkeypatch):
    monkeypatch.setattr("lsops._factor.qr.multifrontal._SEGMENT", 50)
    A = sp.diags_array(np.where(np.arange(40) < 5, 1e12, 1)) @ random_sparse(rng, 40, 15)
    b, F = A @ normal(rng, 15) + normal(rng, 40), lsops.pinv(A, scratch=tmp_path)
    assert all(part.file for part in F._inner.solves.core.factor.Q.segments)
    assert error(F @ b, exact_solution(A, b)) < 1e-13


@both
def test_constraints_dense_rows_and_empty_shapes(method, rng, tmp_path):
    A, B = chain_with_a_sum(300), random_sparse(rng, 3, 300, density=0.01)
    b, c = normal(rng, 300), normal(rng, 3)
    F = lsops.pinv(A, method=method, constraints=B, scratch=str(tmp_path))
    assert error(F.solve(b, c), least_norm(A, B, b, c)) < 1e-9
    for shape in [(0, 3), (3, 0), (4, 2)]:
        F = lsops.pinv(sp.csr_array(shape), method=method, scratch=tmp_path)
        assert_allclose(F @ np.ones(shape[0]), np.zeros(shape[1]))


def test_without_positioned_reads(grid, tmp_path, monkeypatch):
    for name in ("preadv", "posix_fallocate", "posix_fadvise"):
        monkeypatch.delattr(os, name, raising=False)
    assert error(lsops.pinv(grid.A, scratch=tmp_path) @ grid.b, grid.x) < 1e-14


@on_linux
def test_files_are_private_and_go_with_their_operators(grid, tmp_path):
    A, b, x = grid
    with lsops.pinv(A, scratch=tmp_path) as F:
        (status,) = open_in(tmp_path)
        assert (status.st_nlink, status.st_mode & 0o077) == (0, 0)
        assert status.st_size >= 8 * F.nnz
        again, longer = F.refactor(A), F.add_rows(A[:1])
        with pytest.raises(TypeError, match="cannot be pickled"):
            pickle.dumps(F)
    assert error(again @ b, x) < 1e-14
    assert error(longer @ np.append(b, A[:1] @ x), x) < 1e-13
    longer.close()
    assert len(open_in(tmp_path)) == 1
    with pytest.raises(ValueError, match="has been closed"):
        F @ b
    del again
    gc.collect()
    assert open_in(tmp_path) == list(tmp_path.iterdir()) == []


@on_linux
@both
@pytest.mark.parametrize("failure", [errno.ENOSPC, errno.EIO, KeyboardInterrupt])
def test_a_failure_on_the_way_leaves_nothing(method, failure, grid, tmp_path, monkeypatch):
    write, calls = os.pwritev, iter(range(10**6))

    def failing(*arguments):
        if next(calls) < 5:
            return write(*arguments)
        raise OSError(failure, os.strerror(failure)) if isinstance(failure, int) else failure

    monkeypatch.setattr(os, "pwritev", failing)
    with pytest.raises(OSError if isinstance(failure, int) else failure) as caught:
        lsops.pinv(grid.A, method=method, scratch=tmp_path, workers=1)
    assert ("no more room for the factor" in str(caught.value)) == (failure == errno.ENOSPC)
    assert open_in(tmp_path) == []


@on_linux
def test_a_limit_on_files_is_an_error_and_a_kill_leaves_nothing(tmp_path):
    script = f"""
import resource, lsops
A = lsops.gallery.grid3d(0.03).A
F = lsops.pinv(A, scratch={str(tmp_path)!r})
resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))
try:
    F.refactor(A)
except OSError as error:
    print(error, flush=True)
input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], text=True, **pipes) as child:
        assert "has no more room for the factor" in child.stdout.readline()
        assert len(open_in(tmp_path, child.pid)) == 1
        child.send_signal(signal.SIGKILL)
    assert list(tmp_path.iterdir()) == []


@both
def test_space_is_checked_before_factoring(method, grid, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    monkeypatch.setattr("lsops._factor.schedule.execute", None)
    with pytest.raises(OSError, match=r"the factor needs .* GiB free") as caught:
        lsops.pinv(grid.A, method=method, scratch=tmp_path)
    assert caught.value.errno == errno.ENOSPC


def test_refusals(tmp_path):
    (file := tmp_path / "file").touch()
    for solve in (lsops.pinv, lambda A, **options: lsops.lstsq(A, [1, 1], **options)):
        for path in (tmp_path / "missing", file):
            with pytest.raises(ValueError, match="must be a directory that can be written"):
                solve(np.eye(2), scratch=path)
        with pytest.raises(TypeError, match="path of a directory"):
            solve(np.eye(2), scratch=True)
        with pytest.raises(ValueError, match="but method is 'lu'"):
            solve(np.eye(2), method="lu", scratch=tmp_path)


def test_a_factor_that_is_too_large_is_pointed_to_the_disk(tmp_path, monkeypatch):
    A, b, x = lsops.gallery.gridding(0.3)
    monkeypatch.setattr(memory, "capacity", lambda: 2**25)
    with pytest.raises(MemoryError, match="scratch=DIRECTORY"):
        lsops.lstsq(A, b, method="cholesky")
    assert error(lsops.lstsq(A, b, method="cholesky", scratch=tmp_path).x, x) < 1e-10


@pytest.mark.parametrize("method", ["auto", "cholesky", "qr"])
def test_lstsq_goes_to_disk_only_past_its_memory(method, tmp_path):
    A, b, x = lsops.gallery.gridding(0.06)
    for limit in (None, 4e6):
        result = lsops.lstsq(A, b, method=method, memory=limit, scratch=tmp_path)
        assert ("kept on disk" in result.steps[-1]) == (limit is not None)
        assert result.converged
        assert error(A @ result.x, A @ x) < 1e-8
    assert scratch.current() is None
    assert sys.platform != "linux" or open_in(tmp_path) == []


def test_lstsq_with_standard_errors_on_disk(rng, tmp_path):
    A, b = random_sparse(rng, 400, 200, density=0.01), normal(rng, 400)
    result = lsops.lstsq(A, b, method="qr", se=True, memory=0, scratch=tmp_path)
    assert error(result.x, lapack(A, b)) < 1e-12
    assert_allclose(result.se, lsops.lstsq(A, b, se=True).se)


@both
@pytest.mark.parametrize("is_on_disk", [False, True])
def test_progress_advances_and_changes_nothing(
    method, is_on_disk, grid, tmp_path, capsys, monkeypatch
):
    from tqdm.auto import tqdm

    update = tqdm.update
    monkeypatch.setattr(tqdm, "update", lambda bar, n=1: (update(bar, n), bar.refresh()))
    options = {"method": method, "scratch": tmp_path if is_on_disk else None}
    assert error(lsops.pinv(grid.A, **options) @ grid.b, grid.x) < 1e-14
    assert capsys.readouterr().err == ""
    assert error(lsops.pinv(grid.A, progress=True, **options) @ grid.b, grid.x) < 1e-14
    shown = [int(p) for p in re.findall(r"factoring: +(\d+)%", capsys.readouterr().err)]
    assert shown == sorted(shown)
    assert len(set(shown)) > 10
    assert shown[-1] == 100
    lsops.lstsq(grid.A, grid.b, progress=True, **options)
    assert "factoring" in capsys.readouterr().err
