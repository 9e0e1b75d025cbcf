"""Numbers in text, as people save them. Each error names its line."""

import codecs
import io
import re
from typing import Any

import numpy as np
import scipy.io

from .._compiled import memory
from .._compiled.jit import Array

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_SPELLINGS = str.maketrans("DdE−\xa0\t", "eee-  ")
_MARKS = (  # UTF-32 comes first, since its mark begins like that of UTF-16
    ("utf-32", (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    ("utf-16", (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
)


def decode(raw: bytes) -> str:
    """Return the text with Unix line ends. Bytes of other code pages can only be in headers."""
    encoding = next((name for name, marks in _MARKS if raw.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, errors="replace").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_column(text: str) -> Array:
    """Read one number to a line, below any lines of heading."""
    text = re.sub(r"(?m)^[ \t]*[#%].*$", "", text)
    first = re.search(r"(?im)^[ \t\xa0\"]*[-+−]?(?:[.,]?\d|(?:nan|inf|infinity|na)\"? *$)", text)
    if first is None:
        raise ValueError("found no numbers; expected Matrix Market, NumPy or a column of text")
    heading, body = text[: first.start()], text[first.start() :]
    if re.search(r"(?m)^[^\s,]+,[^\s,]+\s*\Z", heading) and re.search(r"(?m)^ *[-+]?\d+,", body):
        raise ValueError(f"line {heading.count(chr(10)) + 1}: expected one column, found several")
    body = re.sub(r'(?m)"|[;,]+ *$', "", body)
    body = _clean(body, heading.count("\n") + 1, _NUMBER, "one finite number")
    return np.array(body.split(), float)


def read_matrix_market(text: str) -> Any:
    """Check each line first, since SciPy would read ``1,5`` or ``1.5D3`` as another number."""
    header = re.match(
        r"(?i)\s*%%?MatrixMarket[^\S\n]+matrix[^\S\n]+(coordinate|array)[^\S\n]+"
        r"(real|double|integer|complex|pattern)[^\S\n]+"
        r"(general|symmetric|skew-symmetric|hermitian)"
        r"[^\n]*\n(?:[ \t\xa0]*(?:%.*)?\n)*",
        text,
    )
    if header is None:
        raise ValueError(
            "line 1: expected a banner such as '%%MatrixMarket matrix coordinate real general'"
        )
    layout, field, symmetry = (word.lower() for word in header.groups())
    line = header.group().count("\n") + 1
    size_line, _, body = text[header.end() :].partition("\n")
    sizes, expected = _sizes(size_line, line, layout, symmetry)

    indices, values = 2 * (layout == "coordinate"), {"pattern": 0, "complex": 2}.get(field, 1)
    entry = " +".join([r"\d+"] * indices + [_NUMBER] * values)
    wanted = ["a row, a column"] * bool(indices) + [f"{values} finite number(s)"] * bool(values)
    body = _clean(re.sub(r"(?m)^[ \t]*%.*$", "", body), line + 1, entry, " and ".join(wanted))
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
            complaint = (
                "cannot tell a decimal comma from a thousands separator; use a point or none"
            )
            raise refuse(clean.index(","), complaint)
        clean = clean.replace(",", ".")
    if bad := re.search(rf"(?ma)^(?! *(?:{entry})? *$)", clean):
        raise refuse(bad.start(), f"expected {wanted}")
    return clean
