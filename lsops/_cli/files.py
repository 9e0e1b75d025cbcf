"""Read a file of any supported kind. Its content decides which, and each error names it."""

import bz2
import gc
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .block import NoNumbersError, read_block
from .harwell_boeing import is_harwell_boeing, read_harwell_boeing
from .matlab import read_matlab
from .matrix_market import is_matrix_market, read_matrix_market
from .regression import Design, Model, read_regression
from .text import Wanted, decode, listing, note

KINDS = (
    "Matrix Market (.mtx), Harwell-Boeing or Rutherford-Boeing, MATLAB (.mat), "
    "NumPy (.npy, .npz), or a table in text (CSV, TSV)"
)
_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_SPREADSHEET = "this is a spreadsheet; save it as CSV"


class Contents(NamedTuple):
    """The array that was wanted, and what else its file says of it."""

    array: Any
    b: Any = None
    names: list[str] | None = None  #: of its columns
    labels: list[str] | None = None  #: of its rows


def read(path: Path, wanted: Wanted) -> Contents:
    """Read a matrix, a vector or a block of vectors."""
    with _opened(path) as raw:
        if raw.startswith(b"\x93NUMPY"):
            return Contents(np.load(io.BytesIO(raw), allow_pickle=False))
        if raw.startswith(b"PK\x03\x04"):
            return _read_archive(raw, wanted.name)
        # Version 4 has no mark of its own.
        if raw[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or (
            raw.startswith(b"MATLAB ") or (path.suffix.lower() == ".mat" and b"\0\0" in raw[:4])
        ):
            return _with_vectors(Contents(*read_matlab(raw, wanted.name)), wanted)
        text = _text(raw, KINDS)[0]
        if is_matrix_market(text):
            return Contents(read_matrix_market(text, wanted))
        if is_harwell_boeing(text):
            A, b = read_harwell_boeing(text)
            is_side = wanted.name == "b" and b is not None
            return _with_vectors(Contents(b) if is_side else Contents(A, b), wanted)
        if text.startswith("# Created by Octave"):
            raise ValueError("this is Octave's own text format; save it with -v7")
        try:
            values, names, labels = read_block(text, wanted)
        except NoNumbersError as error:
            raise ValueError(f"{error}; expected {KINDS}") from None
        return _with_vectors(Contents(values, None, names, labels), wanted)


def _with_vectors(contents: Contents, wanted: Wanted) -> Contents:
    """Restore the vectors of a format that has only matrices."""
    if wanted.length is not None:
        return contents._replace(array=as_vector(contents.array, wanted.length))
    b = None if contents.b is None else as_vector(contents.b, contents.array.shape[0])
    return contents._replace(b=b)


def as_vector(values: Any, length: int) -> Any:
    """Return a single row or column of this length as a vector, and anything else as it is."""
    if values.shape not in ((length, 1), (1, length)):
        return values
    return (values.toarray() if sp.issparse(values) else values).ravel()


def read_table(path: Path, model: Model) -> Design:
    """Read a table as a regression."""
    with _opened(path) as raw:
        text, is_guessed = _text(raw, "a table in text (CSV, TSV), for --response")
        if is_guessed:
            note(f"{path} is not UTF-8, so its names were read as Windows-1252")
        return read_regression(text, model)


@contextmanager
def _opened(path: Path) -> Iterator[bytes]:
    was_collecting = gc.isenabled()
    gc.disable()  # its passes over the rows of a long table would double the time
    try:
        raw = path.read_bytes()
        module = next((kind for mark, kind in _COMPRESSIONS.items() if re.match(mark, raw)), None)
        yield raw if module is None else module.decompress(raw)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from None
    except (EOFError, KeyError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"{path}: the file is cut short or damaged ({error})") from None
    except (ValueError, MemoryError, OverflowError, NotImplementedError) as error:
        raise ValueError(f"{path}: {error}") from None
    finally:
        if was_collecting:
            gc.enable()


def _text(raw: bytes, expected: str) -> tuple[str, bool]:
    if re.match(rb"\x80[\x02-\x05]", raw):
        raise ValueError("this is a pickle, which is unsafe to load; use scipy.sparse.save_npz")
    if raw.startswith(b"\xd0\xcf\x11\xe0") or _is_workbook(raw):
        raise ValueError(_SPREADSHEET)
    if raw[257:262] == b"ustar":
        raise ValueError("this is a tar archive; unpack it, and name the files inside")
    text, is_guessed = decode(raw)
    if re.search(r"[\x01-\x08\x0e-\x19\ufffd]", text[:1000]) and b"\0" in raw[:1000]:
        raise ValueError(f"this kind of file is not known; expected {expected}")
    return text, is_guessed


def _is_workbook(raw: bytes) -> bool:
    return raw.startswith(b"PK\x03\x04") and (b"xl/workbook" in raw or b"opendocument.spr" in raw)


def _read_archive(raw: bytes, name: str) -> Contents:
    if _is_workbook(raw):
        raise ValueError(_SPREADSHEET)
    with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
        if not any(member.endswith(".npy") for member in archive.zip.namelist()):
            raise ValueError(f"this zip archive holds no arrays; expected {KINDS}")
        b = archive["b"] if "b" in archive and len(archive) > 1 else None
        if name in archive or len(archive) == 1:
            return Contents(archive[name if name in archive else archive.files[0]], b)
        if "x" in archive and set(archive) <= {
            "x",
            "se",
            "undetermined",
            "names",
        }:  # our own output
            return Contents(archive["x"])
        if "format" in archive:
            return Contents(sp.load_npz(io.BytesIO(raw)), b)
        if {"data", "indices", "indptr", "shape"} <= set(archive):
            (m, n), indptr = archive["shape"], archive["indptr"]
            if m != n:  # otherwise nothing tells rows from columns
                layout = sp.csr_array if indptr.size == m + 1 else sp.csc_array
                return Contents(layout((archive["data"], archive["indices"], indptr), (m, n)), b)
        raise ValueError(
            f"expected a matrix from scipy.sparse.save_npz, a single array, or one named {name!r}; "
            f"found {listing(archive.files)}"
        )
