"""The one line that explains the pause of a first call to a person who is watching."""

import multiprocessing
import sys
from contextlib import suppress
from functools import cache

_NOTICE = "lsops: compiling kernels for first use; they will be kept for later sessions"


@cache
def announce_compiling() -> None:
    """Print the notice on a terminal or in a notebook, but not from each worker of a pool."""
    with suppress(AttributeError, OSError, ValueError):  # a stream may be absent or closed
        if multiprocessing.parent_process() is None and (_is_notebook() or sys.stderr.isatty()):
            print(_NOTICE, file=sys.stderr, flush=True)


def _is_notebook() -> bool:
    """Jupyter, Colab, VS Code and Spyder run an IPython shell with a kernel; marimo has its own."""
    ipython, marimo = sys.modules.get("IPython"), sys.modules.get("marimo")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return marimo is not None and bool(marimo.running_in_notebook())
