"""Write a solution in the format that a file's name asks for, and lose nothing on failure."""

import csv
import gzip
import io
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .._compiled.jit import Array

# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"(?i)[-+=@#'.,($€£\s\d]|(?:true|false)$"
    r"|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/. ]*\d+$"
)


def check_writable(path: Path) -> None:
    """Refuse an output path before the solve, so that no work is lost to it."""
    if path.is_dir():
        raise ValueError(f"{path}: is a directory")
    if not _is_stream(path) and not os.access(path.resolve().parent, os.W_OK):
        raise ValueError(f"{path}: its directory does not exist or is not writable")


def write(
    path: Path,
    x: Array,
    se: Array | None = None,
    names: Sequence[str] | None = None,
    undetermined: Array | None = None,
) -> None:
    """Write x, any standard errors as further columns, and the names and marks that fit."""
    rows = marked(undetermined)
    remark = f"undetermined rows: {' '.join(map(str, rows + 1))}" if rows.size else ""
    content, name = io.BytesIO(), path.name.lower().removesuffix(".gz")
    block = x if se is None else np.column_stack([x, se])
    if name.endswith(".npy"):
        np.save(content, block)
    elif name.endswith(".npz"):
        arrays: dict[str, Any] = {"x": x, "se": se, "names": names, "undetermined": undetermined}
        np.savez(content, **{key: value for key, value in arrays.items() if value is not None})
    elif name.endswith(".mtx"):
        scipy.io.mmwrite(content, np.column_stack([block]), remark, symmetry="general")
    elif names is None:
        np.savetxt(content, block, "%.17g", footer=remark)
    else:
        separator = "," if name.endswith(".csv") else "\t"
        content.write(
            _named_rows(names, headings(x, se), np.column_stack([block]), rows, separator)
        )
    raw = content.getvalue()
    replace(path, gzip.compress(raw) if path.suffix.lower() == ".gz" else raw)


def marked(undetermined: Array | None) -> Array:
    """Return the rows of x that the data do not determine, for some column of b."""
    return np.empty(0, np.intp) if undetermined is None else np.unique(undetermined.nonzero()[0])


def headings(x: Array, se: Array | None) -> list[str]:
    """Name the columns of x and of its standard errors."""
    ends = [""] if x.size == len(x) else [f" {j + 1}" for j in range(x.shape[1])]
    return [title + end for title in ["coefficient", "se"][: 1 + (se is not None)] for end in ends]


def _named_rows(
    names: Sequence[str], titles: list[str], block: Array, marks: Array, separator: str
) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    rows = block.tolist()
    if marks.size:
        titles = [*titles, "undetermined"]
        for row, mark in zip(rows, np.isin(np.arange(len(rows)), marks), strict=True):
            row.append(int(mark))
    writer.writerow(["name", *titles])
    for name, row in zip(names, rows, strict=True):
        writer.writerow(["'" + name if _NOT_TEXT.match(name) else name, *row])
    # Without the mark, Excel would read the names in the local code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def replace(path: Path, raw: bytes) -> None:
    """Write a file. If that fails, an existing one is left whole."""
    if _is_stream(path):
        path.write_bytes(raw)
        return
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        draft.write_bytes(raw)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file()
