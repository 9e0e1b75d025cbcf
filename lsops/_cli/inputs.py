"""From the command's arguments to a problem: its files, its weights and its bounds."""

import argparse
from pathlib import Path

from .. import gallery
from . import files
from .regression import Design, Model
from .text import Wanted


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
