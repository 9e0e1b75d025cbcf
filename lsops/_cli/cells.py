"""The cells of a table as numbers, however they are spelt. Each error names its cell."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._compiled.jit import Array

AMBIGUOUS_COMMA = "cannot tell a decimal comma from a thousands separator; use a point or none"
#: ``#N/A``, ``#DIV/0!`` and the like, in any language.
SPREADSHEET_ERROR = r"#(?:[^\sa-z,;]+[!?]|\w/\w|NV|NA|GETTING_DATA)"

_MISSING = re.compile(rf"|{SPREADSHEET_ERROR}|Err:\d+|NA|<NA>|NULL|\\N|(?i:n/a|-?nan)")
_NO_NUMBER = re.compile(r"(?i)na|null|none|missing|[-–—.?]")  # which could be a factor's levels
_INFINITE = re.compile(r"(?i)[-+]?inf(?:inity)?")
_TRUTHS = {"true": 1.0, "false": 0.0}
_SPACES = " '’\xa0\u2009\u202f"


def _spelling(mark: str, grouping: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}{_SPACES}]\d{{3}})+)"
    return rf"[-+−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+−]?\d+)?"


#: The pattern of a real number, for each decimal mark.
SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_REAL = {mark: re.compile(pattern) for mark, pattern in SPELLINGS.items()}
_PYTHONIC = {
    ".": str.maketrans("dD−", "ee-", "," + _SPACES),
    ",": str.maketrans("dD−,", "ee-.", "." + _SPACES),
}
_COMPLEX = re.compile(rf"\(?(?:{SPELLINGS['.']} ?(?=[-+]))?(?:[-+] )?{SPELLINGS['.']}[ij]\)?")
_DATE = r"\d\d?\.\d\d?\.\d{2,4}$"
_DECORATED = re.compile(rf"(?!{_DATE})[-+−(<>~$€£¥\s]*[.,]?\d[\d.,\s]*[-%)$€£¥\s]*")


@dataclass(frozen=True, eq=False)
class Column:
    """The cells below one heading, without the spaces around them."""

    name: str
    position: int | None  #: counted from 1, or None if the file has no other column
    cells: Sequence[str]
    lines: Sequence[int]

    def refuse(self, row: int, complaint: str, advice: str = "") -> ValueError:
        """Word the error for one cell."""
        place, cell = f"line {self.lines[row]}", self.cells[row]
        if self.position is not None:
            place += f", column {self.position}" + (f" ({self.name!r})" if self.name else "")
        found = repr(cell[:60]) if cell else "an empty cell"
        return ValueError(f"{place}: {complaint}, found {found}{advice}")

    def refuse_missing(self, row: int, expected: str) -> ValueError:
        advice = ", a missing value; --missing drop leaves out such rows"
        return self.refuse(row, f"expected {expected}", advice)

    @property
    def has_numbers(self) -> bool:
        """Whether numbers are meant, even if they are spelt as ``$5`` or ``12%``."""
        return bool(self.cells) and (
            is_number(self.cells[0])
            or any(is_number(cell) or _DECORATED.fullmatch(cell) for cell in set(self.cells))
        )


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    values = _value(cell, "."), _value(cell, ",")
    return any(value is not None and value == value for value in values)


def read_numbers(
    columns: Sequence[Column],
    *,
    missing: bool = False,
    infinite: bool = False,
    advice: Mapping[Column, str] | None = None,
) -> list[Array]:
    """Read each column. Where ``1,500`` leaves one in doubt, the others settle its decimal mark."""
    texts = ["\n".join(column.cells) for column in columns]
    has_commas = any("," in text for text in texts)
    marks = [_proven_mark(text) if has_commas else "." for text in texts]
    proven = set(marks) - {""}
    common = proven.pop() if len(proven) == 1 else ""
    arrays = []
    for column, text, mark in zip(columns, texts, marks, strict=True):
        if not (mark := mark or common) and (doubt := re.search(r"(?m)^[-+−]?\d+,\d{3}$", text)):
            raise column.refuse(column.cells.index(doubt[0]), AMBIGUOUS_COMMA)
        values = _values(column, text, mark or ".", (advice or {}).get(column, ""))
        if not missing and (gaps := np.flatnonzero(np.isnan(values))).size:
            raise column.refuse_missing(gaps[0], "one finite number")
        if not infinite and (huge := np.flatnonzero(np.isinf(values))).size:
            raise column.refuse(huge[0], "expected one finite number")
        arrays.append(values)
    return arrays


def _proven_mark(text: str) -> str:
    """Return the decimal mark of the first number that can be read in only one way, if any."""
    point, comma = SPELLINGS["."], SPELLINGS[","]
    found = re.search(rf"(?m)^(?=.*[.,])(?:(?!{comma}$)({point})|(?!{point}$){comma})$", text)
    return "" if found is None else "." if found[1] else ","


def _values(column: Column, text: str, mark: str, advice: str) -> Array:
    if "_" not in text and (mark == "." or "." not in text):  # Python would read 1_0 as 10
        cells = column.cells if mark == "." else [cell.replace(",", ".") for cell in column.cells]
        with suppress(ValueError):
            return np.fromiter(map(float, cells), float, len(cells))
    values = [_value(cell, mark) for cell in column.cells]
    if None in values:
        raise column.refuse(values.index(None), "expected one finite number", advice)
    return np.array(values)


def _value(cell: str, mark: str) -> complex | None:
    if _REAL[mark].fullmatch(cell) or _INFINITE.fullmatch(cell):
        return float(cell.translate(_PYTHONIC[mark]))
    if _MISSING.fullmatch(cell) or _NO_NUMBER.fullmatch(cell):
        return math.nan
    if _COMPLEX.fullmatch(cell):
        with suppress(ValueError):
            return complex(cell.translate(_PYTHONIC[mark]).replace("i", "j"))
    return _TRUTHS.get(cell.lower())
