"""Read a matrix or a vector from a file of any supported kind, and write a solution safely."""

import gzip
import io
import os
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from .._compiled.jit import Array
from .block import read_block
from .matrix_market import is_matrix_market, read_matrix_market
from .text import Wanted, decode


def read(path: Path, wanted: Wanted) -> Any:
    """Return the array. The file's first bytes decide its kind."""
    try:
        raw = path.read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
        if raw.startswith(b"\x93NUMPY"):
            return np.load(io.BytesIO(raw), allow_pickle=False)
        if raw.startswith(b"PK"):
            return _read_archive(raw, wanted.name)
        if raw.startswith(b"\x80"):
            raise ValueError("this is a pickle, which is unsafe to load; use scipy.sparse.save_npz")
        text = decode(raw)[0]
        if wanted.length is None or is_matrix_market(text):
            return read_matrix_market(text, wanted)
        values = read_block(text, wanted).values
        return values[:, 0] if values.shape[1] == 1 else values
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from None
    except (EOFError, KeyError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path}: the file is cut short or damaged ({error})") from None
    except (ValueError, MemoryError, OverflowError, NotImplementedError) as error:
        raise ValueError(f"{path}: {error}") from None


def _read_archive(raw: bytes, name: str) -> Any:
    with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
        if name in archive or len(archive) == 1:
            return archive[name if name in archive else archive.files[0]]
        if "format" in archive:
            return sp.load_npz(io.BytesIO(raw))
        if {"data", "indices", "indptr", "shape"} <= set(archive):
            (m, n), indptr = archive["shape"], archive["indptr"]
            if m != n:  # otherwise nothing tells rows from columns
                layout = sp.csr_array if indptr.size == m + 1 else sp.csc_array
                return layout((archive["data"], archive["indices"], indptr), (m, n))
        raise ValueError(
            f"expected a matrix from scipy.sparse.save_npz, a single array, or one named {name!r}; "
            f"found {archive.files}"
        )


def check_writable(path: Path) -> None:
    """Refuse an output path before the solve, so that no work is lost to it."""
    if path.is_dir():
        raise ValueError(f"{path}: is a directory")
    if not _is_stream(path) and not os.access(path.resolve().parent, os.W_OK):
        raise ValueError(f"{path}: its directory does not exist or is not writable")


def write(path: Path, x: Array) -> None:
    """Write x in the format that the suffix names."""
    content, name = io.BytesIO(), path.name.lower().removesuffix(".gz")
    if name.endswith(".npy"):
        np.save(content, x)
    elif name.endswith(".npz"):
        np.savez(content, x=x)
    elif name.endswith(".mtx"):
        scipy.io.mmwrite(content, x if x.ndim == 2 else x[:, None], symmetry="general")
    else:
        np.savetxt(content, x, "%.17g")
    raw = content.getvalue()
    replace(path, gzip.compress(raw) if path.suffix.lower() == ".gz" else raw)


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
