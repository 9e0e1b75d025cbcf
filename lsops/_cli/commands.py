"""The arguments and the reports of the ``lsops`` command."""

import argparse
import importlib.util
import io
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import ConvergenceWarning, __version__, compare, gallery, lstsq, plot
from .._compiled.vectors import norm
from .._lstsq.strategy import METHOD_NAMES
from ..precond._base import BUILDERS
from . import files
from .text import Wanted
from .warmup import warm_up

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
    add("--method", choices=list(METHOD_NAMES), default="auto", help="(default: chosen by cost)")
    add(
        "--precond",
        metavar="NAME[,NAME]",
        help=f"iterate with none, or with: {', '.join(BUILDERS)}",
    )
    add("--tol", type=float, default=1e-8, help="the error allowed in the fit (default: 1e-8)")

    comparison = commands.add_parser("compare", parents=[problem], help="time every route")
    comparison.set_defaults(run=_compare)
    add = comparison.add_argument
    add("--budget", type=float, default=10.0, help="seconds for each route (default: 10)")
    add("--plot", type=Path, metavar="FILE", help="draw the convergence histories")

    warmup = commands.add_parser("warmup", help="fill the compile cache")
    warmup.set_defaults(run=_warmup)
    warmup.add_argument("--complex", action="store_true", help="for complex data too")
    return parser


def _problem(arguments: argparse.Namespace) -> tuple[Any, Any]:
    if arguments.example and not arguments.A:
        return getattr(gallery, arguments.example)()[:2]
    if arguments.example or not arguments.b:
        raise ValueError("give either the two files A and b, or --example NAME")
    A = files.read(arguments.A, Wanted("A"))
    return A, files.read(arguments.b, Wanted("b", A.shape[0] if A.ndim > 1 else 1))


def _solve(arguments: argparse.Namespace) -> int:
    if arguments.output:
        files.check_writable(arguments.output)
    A, b = _problem(arguments)
    method, M = arguments.method, None
    if arguments.precond == "none":
        method = "lsqr" if method == "auto" else method
    elif arguments.precond is not None:
        M = arguments.precond.split(",")
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = lstsq(A, b, damp=arguments.damp, method=method, M=M, rtol=arguments.tol)
    report = {
        "problem": f"{' x '.join(map(str, A.shape))}, {A.size:,} entries",
        "method": result.method + (f", {result.itn} iterations" if result.itn else ""),
        "rank": "unknown" if result.rank is None else result.rank,
        "|b - Ax|": f"{norm(result.residual):.10g}",
        "|x|": f"{norm(result.x):.10g}",
        "fit error": f"{result.fit_error:.1e}",
        "time": f"{time.perf_counter() - start:.3g} s",
        "status": result.message,
    }
    print("\n".join(f"{name:10} {value}" for name, value in report.items()))
    if not result.converged:
        print("lsops: the solve did not converge, so nothing was written", file=sys.stderr)
        return 1
    if arguments.output:
        files.write(arguments.output, result.x)
    return 0


def _compare(arguments: argparse.Namespace) -> int:
    if arguments.plot:
        files.check_writable(arguments.plot)
        if not importlib.util.find_spec("matplotlib"):
            raise ValueError("--plot needs matplotlib, which the 'plot' extra installs")
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        trials = compare(*_problem(arguments), damp=arguments.damp, budget=arguments.budget)
    print(trials)
    if arguments.plot:
        from matplotlib.figure import Figure

        figure = Figure((8, 4), layout="constrained")
        plot.convergence(trials, ax=figure.add_subplot())
        picture = io.BytesIO()
        figure.savefig(picture, format=arguments.plot.suffix[1:] or "png")
        files.replace(arguments.plot, picture.getvalue())
    return 0 if any(trial.x is not None and not trial.note for trial in trials) else 1


def _warmup(arguments: argparse.Namespace) -> int:
    for dtype in [float, complex][: 1 + arguments.complex]:
        for name in warm_up(dtype):
            print(f"{dtype.__name__} {name}: ready", flush=True)
    return 0
