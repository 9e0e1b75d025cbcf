"""The user's limits on BLAS outlive ours."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import threadpoolctl

import lsops
from lsops._compiled import blas_threads
from lsops._compiled.blas_threads import limited


def counts():
    return {i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}


@pytest.fixture
def three():
    with threadpoolctl.threadpool_limits(3, "blas"):
        if counts() != {3}:
            pytest.skip("needs a threaded BLAS")
        yield


def test_concurrent_solves_leave_the_user_in_charge(three):
    A, b, _ = lsops.gallery.surface(scale=0.02)
    with ThreadPoolExecutor(2) as pool:
        for _ in range(5):
            list(pool.map(lambda _: lsops.pinv(A, method="cholesky") @ b, range(4)))
            assert counts() == {3}
        with threadpoolctl.threadpool_limits(2, "blas"):
            assert counts() == {2}


def test_limits_that_overlap_without_nesting(three):
    first, second = limited(1), limited(2)
    with ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result()
        assert other.submit(counts).result() == {1}
        with second:
            other.submit(first.__exit__, None, None, None).result()
            assert counts() == {2}
    assert counts() == {3}


def test_a_limit_never_raises_the_count_and_ends_with_an_error(three):
    with limited(8):
        assert counts() == {3}
    with pytest.raises(KeyboardInterrupt), limited(1):
        raise KeyboardInterrupt
    assert counts() == {3}


def test_a_change_by_the_user_meanwhile_stands(three):
    with limited(1):
        users = threadpoolctl.threadpool_limits(2, "blas")
    assert counts() == {2}
    users.restore_original_limits()


def test_a_library_with_a_count_for_each_thread(monkeypatch):
    local = threading.local()

    def set_local(count):
        previous, local.count = getattr(local, "count", 0), count
        return previous

    def get():
        return getattr(local, "count", 0) or 8

    symbols = SimpleNamespace(MKL_Get_Max_Threads=get, MKL_Set_Num_Threads_Local=set_local)
    dial = blas_threads._dial(SimpleNamespace(internal_api="mkl", dynlib=symbols))
    monkeypatch.setattr(blas_threads, "_dials", lambda: ([], [dial]))
    with ThreadPoolExecutor(1) as other, limited(2):
        assert (get(), other.submit(get).result()) == (2, 8)
    assert local.count == 0  # which follows the count of the process again
