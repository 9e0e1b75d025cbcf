"""The arguments and the reports of the ``lsops`` command."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import ConvergenceWarning, __version__, cgls, gallery, lsmr, lsqr
from ..precond._base import BUILDERS
from . import files

_SOLVERS: dict[str, Any] = {"lsqr": lsqr, "lsmr": lsmr, "cgls": cgls}
_EXAMPLES = [name for name in gallery.__all__ if name.islower()]


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 if the arithmetic fell short, and 2 for bad input."""
    arguments = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # not every console can show × or ‖
        sys.stdout.reconfigure(errors="replace")
    try:
        return int(arguments.run(arguments))
    except (ValueError, TypeError, OSError, MemoryError) as error:
        print(f"lsops: {error}", file=sys.stderr)
        return 1 if isinstance(error, np.linalg.LinAlgError) else 2
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    problem = argparse.ArgumentParser(add_help=False)
    add = problem.add_argument
    add("A", nargs="?", type=Path, help="Matrix Market (gzipped too), .npz or .npy")
    add("b", nargs="?", type=Path, help="any of those, or a column of text")
    add("--example", choices=_EXAMPLES, help="use a gallery problem in place of files")
    add("--damp", type=float, default=0.0, help="the weight of the penalty on x (default: 0)")

    parser = argparse.ArgumentParser(prog="lsops", description="Sparse least squares.")
    parser.add_argument("--version", action="version", version=f"lsops {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    solve = commands.add_parser("solve", parents=[problem], help="minimise |Ax - b|")
    solve.set_defaults(run=_solve)
    add = solve.add_argument
    add("-o", "--output", type=Path, help="write x here, as .mtx, .npy, .npz or else text")
    add("--method", choices=list(_SOLVERS), default="lsqr", help="(default: %(default)s)")
    add("--precond", metavar="NAME[,NAME]", help=f"one or a chain of: {', '.join(BUILDERS)}")
    add("--tol", type=float, default=1e-10, help="the relative tolerance (default: 1e-10)")
    add("--iter-lim", type=int, help="the most iterations to take")
    return parser


def _problem(arguments: argparse.Namespace) -> tuple[Any, Any]:
    if arguments.example and not arguments.A:
        return getattr(gallery, arguments.example)()[:2]
    if arguments.example or not arguments.b:
        raise ValueError("give either the two files A and b, or --example NAME")
    return files.read(arguments.A, "A"), files.read(arguments.b, "b")


def _solve(arguments: argparse.Namespace) -> int:
    if arguments.output:
        files.check_writable(arguments.output)
    A, b = _problem(arguments)
    M = None if arguments.precond in (None, "none") else arguments.precond.split(",")
    limit = 20 * min(A.shape) + 100 if arguments.iter_lim is None else arguments.iter_lim
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = _SOLVERS[arguments.method](
            A, b, arguments.damp, arguments.tol, arguments.tol, 0, limit, M=M
        )
    print(f"problem     {' x '.join(map(str, A.shape))}, {A.size:,} entries")
    print(f"method      {arguments.method}" + (f" with {arguments.precond}" if M else ""))
    print(f"iterations  {result.itn}")
    print(f"|b - Ax|    {result.r1norm}")
    print(f"|x|         {result.xnorm}")
    print(f"time        {time.perf_counter() - start:.3g} s")
    print(f"status      {result.message}")
    if not np.all(result.converged):
        print("lsops: the solve did not converge, so nothing was written", file=sys.stderr)
        return 1
    if arguments.output:
        files.write(arguments.output, result.x)
    return 0
