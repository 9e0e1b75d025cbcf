"""From the command's arguments to a problem: its files, its weights and its bounds."""

import argparse
from pathlib import Path

import numpy as np

from .. import gallery
from .._compiled.jit import Array
from . import files
from .regression import Design, Model
from .text import Wanted, listing


def read_design(arguments: argparse.Namespace) -> Design:
    """Read a gallery problem, a table, or a matrix and its right-hand side."""
    if bool(arguments.example) == bool(arguments.A):
        raise ValueError("give either the files A and b, a table and --response, or --example NAME")
    drops = arguments.missing == "drop"
    if arguments.response is not None:
        if arguments.example or arguments.b:
            raise ValueError("--response names a column, so give one table and nothing else")
        roles = arguments.response, arguments.factors, arguments.ignore, arguments.weights
        return files.read_table(arguments.A, Model(*roles, drops))
    if arguments.factors or arguments.ignore:
        raise ValueError("--factors and --ignore name columns of a table, and need --response")

    if arguments.example:
        A, b, names, labels = files.Contents(*getattr(gallery, arguments.example)()[:2])
    else:
        A, b, names, labels = _read_matrix(arguments.A, drops, has_b=bool(arguments.b))
    m = A.shape[0] if len(A.shape) > 1 else 1
    if arguments.b:
        b, _, _, own = files.read(arguments.b, Wanted("b", m, labels, drops))
        labels = labels or own
    elif b is None:
        raise ValueError(
            f"{arguments.A}: holds no right-hand side; give the file b too, or for a table, "
            "--response and the name of a column"
        )
    weights = None
    if arguments.weights is not None:
        weights = files.read(Path(arguments.weights), Wanted("weights", m, labels, drops)).array
        weights = files.as_vector(weights, m)
    return Design(A, b, weights, names)


def _read_matrix(path: Path, drops: bool, has_b: bool) -> files.Contents:
    try:
        return files.read(path, Wanted("A", missing=drops))
    except ValueError as error:
        if has_b or not {".csv", ".tsv"} & {suffix.lower() for suffix in path.suffixes}:
            raise
        raise ValueError(f"{error}; to fit a column of a table, name it with --response") from None


def read_bound(given: str | None, side: str, design: Design) -> Array:
    """Read a number, a file, or ``name=number,...``. A lone number leaves an intercept free."""
    n = design.A.shape[-1]
    bound = np.full(n, -np.inf if side == "lower" else np.inf)
    if given is None:
        return bound
    if (number := _number(given)) is not None:
        bound[int(design.has_intercept) :] = number
        return bound
    if "=" not in given or Path(given).exists():
        wanted = Wanted(side, n, design.names, infinite=True)
        return files.as_vector(files.read(Path(given), wanted).array, n)
    positions, pending = {name: j for j, name in enumerate(design.names or [])}, ""
    for part in given.split(","):
        name, equals, value = (pending + part).rpartition("=")
        if not equals or (number := _number(value)) is None:
            pending += part + ","  # the comma may be part of a name
            continue
        if name.strip() not in positions:
            known = listing(design.names or []) or "none with names"
            raise ValueError(f"--{side}: there is no coefficient {name!r}; found {known}")
        bound[positions[name.strip()]], pending = number, ""
    if pending:
        raise ValueError(f"--{side}: expected NAME=NUMBER, found {pending[:-1]!r}")
    return bound


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
