"""Matrix Market files. SciPy reads them, once each line is known to mean what it will read."""

import io
import re
from typing import Any

import numpy as np
import scipy.io

from .._compiled import memory
from .cells import AMBIGUOUS_COMMA
from .text import Wanted

NO_BANNER = "expected a banner such as '%%MatrixMarket matrix coordinate real general'"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_SPELLINGS = str.maketrans("DdE−\xa0\t", "eee-  ")


def is_matrix_market(text: str) -> bool:
    return bool(re.match(r"(?i)\s*%%?MatrixMarket", text))


def read_matrix_market(text: str, wanted: Wanted) -> Any:
    """Check each line first, since SciPy would read ``1,5`` or ``1.5D3`` as another number."""
    header = re.match(
        r"(?i)\s*%%?MatrixMarket[^\S\n]+matrix[^\S\n]+(coordinate|array)[^\S\n]+"
        r"(real|double|(?:unsigned-)?integer|complex|pattern)[^\S\n]+"
        r"(general|symmetric|skew-symmetric|hermitian)"
        r"[^\n]*\n(?:[ \t\xa0]*(?:%.*)?\n)*",
        text,
    )
    if header is None:
        raise ValueError(f"line 1: {NO_BANNER}")
    layout, field, symmetry = (word.lower() for word in header.groups())
    line = header.group().count("\n") + 1
    size_line, _, body = text[header.end() :].partition("\n")
    sizes, expected = _sizes(size_line, line, layout, symmetry)

    indices, values = 2 * (layout == "coordinate"), {"pattern": 0, "complex": 2}.get(field, 1)
    others = ["(?i:-?nan)"] * wanted.missing + ["(?i:[-+]?inf(?:inity)?)"] * wanted.infinite
    entry = " +".join([r"\d+"] * indices + [f"(?:{'|'.join([_NUMBER, *others])})"] * values)
    parts = ["a row, a column"] * bool(indices) + [f"{values} finite number(s)"] * bool(values)
    body = _clean(re.sub(r"(?m)^[ \t]*%.*$", "", body), line + 1, entry, " and ".join(parts))
    if (found := len(re.findall(r"(?m)^ *(?=\S)", body))) != expected:
        raise ValueError(f"line {line}: the header promises {expected} entries, found {found}")

    banner = f"%%MatrixMarket matrix {layout} {'real' if values == 1 else field} {symmetry}"
    # The padding keeps SciPy's line numbers true. It refuses a leading plus sign.
    padding, body = "\n%" * (line - 2), re.sub(r"(?<!e)\+", "", body)
    clean = f"{banner}{padding}\n{' '.join(map(str, sizes))}\n{body}\n"
    if expected == 0 and layout == "array":
        return np.zeros(sizes)
    return scipy.io.mmread(io.BytesIO(clean.encode()), spmatrix=False)


def _sizes(text: str, line: int, layout: str, symmetry: str) -> tuple[list[int], int]:
    """Return the numbers of the size line, and how many entries must follow."""
    words = text.split()
    if len(words) != (3 if layout == "coordinate" else 2) or not all(map(str.isdecimal, words)):
        wanted = "rows, columns and entries" if layout == "coordinate" else "rows and columns"
        raise ValueError(
            f"line {line}: expected the number of {wanted}, found {text.strip()[:60]!r}"
        )
    m, n, *entries = sizes = [int(word) for word in words]
    if symmetry != "general" and m != n:
        raise ValueError(f"line {line}: a {symmetry} matrix must be square, not {m}×{n}")
    memory.require(48 * min(m + n, 2**80), f"line {line}: a {m}×{n} problem", "check the header")
    triangle = n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2
    return sizes, entries[0] if entries else m * n if symmetry == "general" else triangle


def _clean(body: str, first_line: int, entry: str, wanted: str) -> str:
    """Respell the numbers as Python reads them, and check that each line is blank or an entry."""

    def refuse(position: int, complaint: str) -> ValueError:
        offset = body.count("\n", 0, position)
        found = body.split("\n", offset + 1)[offset].strip()[:60]
        return ValueError(f"line {first_line + offset}: {complaint}, found {found!r}")

    clean = body.translate(_SPELLINGS)
    if "," in clean and "." not in clean:
        groups = re.findall(r"(?<![\d,])[1-9]\d{0,2},\d{3}(?![\de])", clean)
        if len(groups) == clean.count(","):
            raise refuse(clean.index(","), AMBIGUOUS_COMMA)
        clean = clean.replace(",", ".")
    if bad := re.search(rf"(?ma)^(?! *(?:{entry})? *$)", clean):
        raise refuse(bad.start(), f"expected {wanted}")
    return clean
