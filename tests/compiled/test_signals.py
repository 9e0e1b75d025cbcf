"""SIGTERM reaches the user while METIS runs."""

import os
import signal
import subprocess
import sys
import time

import pytest

from lsops._compiled.signals import sigterm_kept

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

PROGRAM = """
import concurrent.futures, signal, sys, lsops, pymetis
if {handles}:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
A, inner = lsops.gallery.grid2d(0.3)[0], pymetis.nested_dissection
pymetis.nested_dissection = lambda graph: (print("in", flush=True), inner(graph))[1]
def factor():
    lsops.pinv(A, method="cholesky", ordering="metis")
concurrent.futures.ThreadPoolExecutor().submit(factor).result() if {in_thread} else factor()
"""


@pytest.mark.parametrize(("handles", "in_thread"), [(True, False), (True, True), (False, False)])
def test_sigterm_during_metis(handles, in_thread):
    pytest.importorskip("pymetis")
    command = [sys.executable, "-c", PROGRAM.format(handles=handles, in_thread=in_thread)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout.readline() == "in\n"
        time.sleep(0.1)
        child.terminate()
        assert child.wait(200) == (7 if handles else -signal.SIGTERM)


def test_a_call_that_changes_nothing_or_fails():
    heard = []
    previous = signal.signal(signal.SIGTERM, lambda number, frame: heard.append(number))
    try:
        with pytest.raises(KeyError), sigterm_kept():
            raise KeyError
        signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert heard == [signal.SIGTERM]
