"""The arguments and the subcommands of ``lsops``."""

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
from .._direct.undetermined import UNDETERMINED, caution
from .._plan.plan import METHOD_NAMES
from ..precond._base import BUILDERS
from . import output, report
from .files import KINDS
from .inputs import read_bound, read_design
from .text import note, printable
from .warmup import warm_up

_EXAMPLES = [name for name in gallery.__all__ if name.islower()]


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 if the arithmetic fell short, and 2 for bad input."""
    arguments = _parser().parse_args(_with_bounds_attached(sys.argv[1:] if argv is None else argv))
    if hasattr(sys.stdout, "reconfigure"):  # not every console can show × or ‖
        sys.stdout.reconfigure(errors="replace")
    try:
        return int(arguments.run(arguments))
    except (ValueError, TypeError, OSError, MemoryError) as error:
        print(f"lsops: {error}", file=sys.stderr)
        return 1 if isinstance(error, np.linalg.LinAlgError) else 2
    except KeyboardInterrupt:
        return 130


def _with_bounds_attached(argv: Sequence[str]) -> list[str]:
    """Spare argparse values such as ``-inf`` and ``-1e3``, which it takes for options."""
    words: list[str] = []
    for word in argv:
        if words[-1:] in (["--lower"], ["--upper"]) and not word.startswith("--"):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _parser() -> argparse.ArgumentParser:
    problem = argparse.ArgumentParser(add_help=False)
    add = problem.add_argument
    add("A", nargs="?", type=Path, help=KINDS)
    add("b", nargs="?", type=Path, help="any of those; not needed if A's file holds b")
    add("--example", choices=_EXAMPLES, help="use a gallery problem in place of files")
    add("--damp", type=float, default=0.0, help="the weight of the penalty on x (default: 0)")
    add = problem.add_argument_group("regression on a table").add_argument
    add("--response", metavar="NAME", help="fit this column by an intercept and the numeric ones")
    columns: dict[str, Any] = {"metavar": "NAME[,NAME]", "action": "append", "default": []}
    add("--factors", **columns, help="fit an effect for each level of these columns")
    add("--ignore", **columns, help="leave these columns out")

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
    add("--weights", metavar="FILE|NAME", help="a weight for each row; with --response, a column")
    for side in ("lower", "upper"):
        add(f"--{side}", metavar="BOUND", help="a number, a file, or NAME=NUMBER[,NAME=NUMBER]")
    add(
        "--missing",
        choices=["raise", "drop"],
        default="raise",
        help="what to do about rows with a missing value (default: raise)",
    )
    add("--se", action="store_true", help="give standard errors too")
    add("--json", action="store_true", help="print the report and x as JSON")

    comparison = commands.add_parser("compare", parents=[problem], help="time every route")
    comparison.set_defaults(run=_compare, weights=None, missing="raise")
    add = comparison.add_argument
    add("--budget", type=float, default=10.0, help="seconds for each route (default: 10)")
    add("--plot", type=Path, metavar="FILE", help="draw the convergence histories")

    warmup = commands.add_parser("warmup", help="fill the compile cache")
    warmup.set_defaults(run=_warmup)
    warmup.add_argument("--complex", action="store_true", help="for complex data too")
    return parser


def _solve(arguments: argparse.Namespace) -> int:
    if arguments.output:
        output.check_writable(arguments.output)
        if (
            arguments.response
            and arguments.A
            and arguments.output.resolve() == arguments.A.resolve()
        ):
            raise ValueError(f"{arguments.output}: is the table itself; write to another file")
    design = read_design(arguments)
    options = {"damp": arguments.damp, "method": arguments.method, "rtol": arguments.tol}
    options |= {"weights": design.weights, "se": arguments.se, "progress": sys.stderr.isatty()}
    if arguments.precond == "none":
        options["method"] = "lsqr" if arguments.method == "auto" else arguments.method
    elif arguments.precond is not None:
        options["M"] = arguments.precond.split(",")
    if arguments.lower is not None or arguments.upper is not None:
        options["bounds"] = tuple(
            read_bound(getattr(arguments, side), side, design) for side in ("lower", "upper")
        )
    if arguments.missing == "drop" and not arguments.response:
        options["missing"] = "drop"
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        warnings.filterwarnings("ignore", UNDETERMINED.format(".*"))  # told below, by name
        result = lstsq(design.A, design.b, **options)
    seconds = time.perf_counter() - start
    if result.converged and arguments.output:
        output.write(arguments.output, result.x, result.se, design.names, result.undetermined)
    print((report.as_json if arguments.json else report.as_text)(design, result, seconds))
    if not result.converged:
        print("lsops: the solve did not converge, so nothing was written", file=sys.stderr)
        return 1
    n, marked = len(result.x), output.marked(result.undetermined)
    if marked.size:
        names = design.names or [f"x[{j + 1}]" for j in range(n)]
        note(printable(caution(marked, names, "standard errors")))
    elif design.names and "bounds" not in options and result.rank is not None and result.rank < n:
        note(
            f"the rank is {result.rank} for {n} coefficients, so the data do not determine them "
            "all; these are the ones of least norm"
        )
    return 0


def _compare(arguments: argparse.Namespace) -> int:
    if arguments.plot:
        output.check_writable(arguments.plot)
        if not importlib.util.find_spec("matplotlib"):
            raise ValueError("--plot needs matplotlib, which the 'plot' extra installs")
    design = read_design(arguments)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        trials = compare(design.A, design.b, damp=arguments.damp, budget=arguments.budget)
    print(trials)
    if arguments.plot:
        from matplotlib.figure import Figure

        figure = Figure((8, 4), layout="constrained")
        plot.convergence(trials, ax=figure.add_subplot())
        picture = io.BytesIO()
        figure.savefig(picture, format=arguments.plot.suffix[1:] or "png")
        output.replace(arguments.plot, picture.getvalue())
    return 0 if any(trial.x is not None and not trial.note for trial in trials) else 1


def _warmup(arguments: argparse.Namespace) -> int:
    for dtype in [float, complex][: 1 + arguments.complex]:
        for name in warm_up(dtype):
            print(f"{dtype.__name__} {name}: ready", flush=True)
    return 0
