import gc
import itertools
import os

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import deficient, dense, error, lapack, least_norm, normal, random_sparse

import lsops

CUTS = [0, 50, 50, 130, 200]


def pieces(A):
    return [A[first:stop] for first, stop in itertools.pairwise(CUTS)]


def saved(A, folder, compressed=False):
    paths = [folder / f"{i}.npz" for i in range(4)]
    for path, block in zip(paths, pieces(A), strict=True):
        sp.save_npz(path, block, compressed=compressed)
    return paths


def mapped(A, folder):
    np.save(folder / "A.npy", dense(A))
    return np.load(folder / "A.npy", mmap_mode="r")


SOURCES = {
    "npz": lambda A, folder: lsops.RowBlocks(saved(A, folder)),
    "compressed": lambda A, folder: lsops.RowBlocks(saved(A.tocsc(), folder, True)),
    "npy": lambda A, folder: lsops.RowBlocks([mapped(A, folder).filename]),
    "mapped": lambda A, folder: lsops.RowBlocks(mapped(A, folder)),
    "matrices": lambda A, folder: lsops.RowBlocks(pieces(A)),
    "function": lambda A, folder: lsops.RowBlocks(pieces(A).__getitem__, count=4),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("dtype", [float, complex])
def test_solvers_and_preconditioners(source, dtype, rng, tmp_path):
    A, b = random_sparse(rng, 200, 120, dtype, 0.02), normal(rng, (200, 2))
    blocks = SOURCES[source](A, tmp_path)
    assert lsops.check_adjoint(blocks) < 1e-13
    names = [None, "diagonal", "sketch", "ichol", "amg", "cholesky", "auto"]
    for solve, M in zip(itertools.cycle([lsops.cgls, lsops.lsqr, lsops.lsmr]), names):
        result = solve(blocks, b, 0.2, 1e-12, 1e-12, M=M)
        assert error(result.x, lapack(A, b, 0.2)) < 1e-9
        assert M != "cholesky" or result.itn.max() <= 2


@pytest.mark.parametrize("solve", [lsops.lsqr, lsops.lsmr, lsops.cgls])
def test_an_iteration_reads_the_data_once(solve, rng):
    A, b, reads = random_sparse(rng, 200, 120), normal(rng, 200), []
    blocks = lsops.RowBlocks(lambda i: reads.append(i) or pieces(A)[i], count=4)
    reads.clear()
    result = solve(blocks, b, 0.1, 0, 0, 0, 20)
    assert len(reads) == 4 * (20 + 2)  # one pass to start, and one to check
    assert error(result.x, solve(A, b, 0.1, 0, 0, 0, 20).x) < 1e-10


@pytest.mark.parametrize("method", ["auto", "qr", "cholesky", "lsqr"])
@pytest.mark.parametrize("rank", [60, 55])
@pytest.mark.parametrize("damp", [0, 0.3])
@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_lstsq(method, rank, damp, rng, tmp_path):
    A, b, root = deficient(rng, 200, 60, rank), normal(rng, 200), rng.uniform(0.5, 2, 200)
    B, c = normal(rng, (2, 60)), normal(rng, 2)
    blocks, options = lsops.RowBlocks(saved(A, tmp_path)), {"damp": damp, "weights": root**2}
    result = lsops.lstsq(blocks, b, method=method, rtol=1e-11, se=True, **options)
    assert error(result.x, lapack(root[:, None] * dense(A), root * b, damp)) < 1e-9
    assert error(result.se, lsops.lstsq(A, b, se=True, **options).se) < 1e-8
    for side in (b, 0 * b):
        result = lsops.lstsq(blocks, side, method=method, rtol=1e-11, constraints=(B, c))
        assert error(result.x, least_norm(A, B, side, c)) < 1e-9


@pytest.mark.parametrize("dtype", [float, complex])
def test_streaming_qr_absorbs_observations(dtype, rng):
    A, b = random_sparse(rng, 200, 70, dtype, 0.03), normal(rng, 200, complex)
    first = lsops.StreamingQR(A[:40], b[:40])
    whole = first.add_rows(lsops.RowBlocks([A[40:90], A[90:]]), b[40:])
    assert (first.observations, whole.observations) == (40, 200)
    assert error(first.solve(), lapack(A[:40], b[:40])) < 1e-12
    assert error(whole.solve(damp=0.5), lapack(A, b, 0.5)) < 1e-13
    assert error(dense(whole.R.conj().T @ whole.R), dense(A.conj().T @ A)) < 1e-14


def test_bad_blocks_are_named(rng, tmp_path):
    A = random_sparse(rng, 200, 30)
    paths = saved(A, tmp_path)
    blocks = lsops.RowBlocks(paths)
    sp.save_npz(paths[2], A[:7])
    with pytest.raises(ValueError, match=r"block 2 \(.*2\.npz\) has changed"):
        blocks @ np.ones(30)
    paths[2].write_bytes(paths[3].read_bytes()[:-200])
    with pytest.raises(ValueError, match=r"block 2 \(.*2\.npz\) is missing or damaged"):
        lsops.lsqr(blocks, np.ones(200))
    paths[0].unlink()
    with pytest.raises(ValueError, match=r"block 0 \(.*0\.npz\) is missing or damaged"):
        lsops.RowBlocks(paths)
    with pytest.raises(ValueError, match="block 1 must have 30 columns"):
        lsops.RowBlocks([A, A[:, :5]])
    with pytest.raises(ValueError, match=r"block 1\[0, 1\] is NaN"):
        lsops.RowBlocks([np.eye(2), [[0, np.nan]]])


@pytest.mark.parametrize("source", SOURCES)
def test_closing(source, rng, tmp_path):
    A, x = random_sparse(rng, 200, 120), normal(rng, 120)
    with SOURCES[source](A, tmp_path) as blocks:
        assert error(blocks @ x, A @ x) < 1e-14
    blocks.close()
    with pytest.raises(ValueError, match="has been closed"):
        lsops.lsqr(blocks, A @ x)


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs Linux")
def test_open_files_are_capped_for_the_whole_process(rng, tmp_path):
    def opened():
        return len(os.listdir("/proc/self/fd")) - before

    A, x = random_sparse(rng, 200, 120), normal(rng, 120)
    gc.collect()
    paths, before = saved(A, tmp_path), len(os.listdir("/proc/self/fd"))
    operators = [lsops.RowBlocks(paths) for _ in range(60)]
    assert all(error(blocks @ x, A @ x) < 1e-14 for blocks in operators)
    assert 3 < opened() <= 128
    for blocks in operators[:-1]:
        blocks.close()
    operators[-1] @ x  # which now has room; the empty block is not mapped
    assert opened() == 3
    operators.clear()
    assert opened() == 0
