"""Harwell–Boeing and Rutherford–Boeing files, of which `scipy.io.hb_read` takes only some.

The formats are those of Duff, Grimes and Lewis (1992, 1997): a header, and then the pointers,
indices and values of compressed columns, each in a Fortran format that the header gives.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled import memory
from .._compiled.jit import Array
from .text import note

_HEADER = re.compile(
    r"(?ai)(?:.*\n){1,3}?(?P<counts>(?:[ \t]*\d+){4,5})\s*\n"
    r"(?P<kind>[rcpiq][surhz][ae])(?P<sizes>(?:[ \t]+\d+){3,4})\s*\n(?P<formats>[ \t]*\(.*)"
)
_FORMAT = re.compile(
    r"\((?:(?P<scale>[-+]?\d+)P,?)?(?P<repeat>[1-9]\d*)?\(?(?:(?P<skip>\d+)X,)?"
    r"(?:(?P<inner>\d+)P,?)?(?P<letter>[IFDG]|E[SN]?)(?P<width>[1-9]\d{0,2})"
    r"(?:\.(?P<decimals>\d+))?(?:E\d)?\)+"
)
_FIELD = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:E([-+]?\d+)|([-+]\d+))?")
_EXPONENTS = str.maketrans("DdQqe", "EEEEE")
_MIRRORS = {"S": lambda L: L.T, "H": lambda L: L.T.conj(), "Z": lambda L: -L.T}


def is_harwell_boeing(text: str) -> bool:
    return bool(_header(text))


def _header(text: str) -> re.Match[str] | None:
    start = text[:2000]
    # The first test is quick, which spares the second a long search through a table of digits.
    return _HEADER.match(start) if re.search(r"(?im)^[rcpiq][surhz][ae][ \t]+\d", start) else None


def read_harwell_boeing(text: str) -> tuple[Any, Array | None]:
    """Return the matrix, and the right-hand sides if there are any."""
    header = _header(text)
    assert header is not None
    field, symmetry, storage = tuple(header["kind"].upper())
    m, n, entries = map(int, header["sizes"].split()[:3])
    line = text.count("\n", 0, header.start("kind")) + 1
    if storage == "E":
        raise ValueError(f"line {line}: this holds finite elements; assemble them into a matrix")
    if field == "Q":
        raise ValueError(f"line {line}: this holds only a pattern, with its values in another file")
    if symmetry in _MIRRORS and m != n:
        raise ValueError(f"line {line}: a symmetric matrix must be square, not {m}×{n}")
    memory.require(48 * min(m + n, 2**80), f"line {line}: a {m}×{n} problem", "check the header")

    line = header.group().count("\n") + 1
    formats = [
        _Format.of(found, line)
        for found in re.findall(r"\((?:[^()]|\([^()]*\))*\)", header["formats"])
    ]
    if len(formats) < (needed := 2 if field == "P" else 3):
        raise ValueError(f"line {line}: expected {needed} Fortran formats, found {len(formats)}")
    cards = _Cards(text, line, formats, field == "C")
    has_sides = any(map(int, header["counts"].split()[4:]))
    sides = cards.sides_header() if has_sides else None
    A = cards.compressed((m, n), entries, None if field == "P" else formats[2])
    if symmetry in _MIRRORS:
        lower, upper = sp.tril(A, -1), sp.triu(A, 1)
        if lower.nnz and upper.nnz:
            raise ValueError(f"a matrix of type {header['kind']} must store only one triangle")
        A = A + _MIRRORS[symmetry](lower + upper)
    return A, None if sides is None else cards.sides(m, *sides)


@dataclass(frozen=True)
class _Format:
    """A Fortran format that repeats one field, such as ``(1P,4D20.12)``."""

    repeat: int
    width: int
    decimals: int  #: the digits that lie after the point, in a field that shows none
    scale: int  #: the power of ten that divides a field without an exponent

    @classmethod
    def of(cls, text: str, line: int) -> "_Format":
        if (parts := _FORMAT.fullmatch(text.upper().replace(" ", ""))) is None:
            raise ValueError(f"line {line}: cannot read the Fortran format {text!r}")
        repeat, width = int(parts["repeat"] or 1), int(parts["width"]) + int(parts["skip"] or 0)
        if parts["letter"] == "I":
            return cls(repeat, width, 0, 0)
        scale = int(parts["scale"] or parts["inner"] or 0)
        return cls(repeat, width, int(parts["decimals"] or 0), scale)

    def fields(self, lines: list[str], count: int) -> list[str]:
        """Cut the lines at blanks if that parts all the fields, as some writers miss the width."""
        words = re.sub(r"(E[-+]\d+)-", r"\1 -", " ".join(lines)).split()
        if len(words) == count:
            return words
        length = min(self.repeat, count) * self.width
        padded = "".join(line[:length].ljust(length) for line in lines)
        return np.frombuffer(padded.encode("utf-32-le"), f"<U{self.width}")[:count].tolist()

    def value(self, field: str) -> float:
        """Read a field by Fortran's rules, or return NaN."""
        if (parts := _FIELD.fullmatch(field.replace(" ", ""))) is None:
            return np.nan
        exponent = int(parts[2] or parts[3] or -self.scale)
        return float(f"{parts[1]}E{exponent - ('.' not in parts[1]) * self.decimals}")


class _Cards:
    """The lines below the header, read in order."""

    def __init__(self, text: str, skipped: int, formats: list[_Format], is_complex: bool) -> None:
        lines = text.translate(_EXPONENTS).split("\n")[skipped:]
        self._numbers = [number for number, line in enumerate(lines, skipped + 1) if line.strip()]
        self._lines = [line.rstrip() for line in lines if line.strip()]
        self._formats, self._parts, self._next = formats, 1 + is_complex, 0
        self._is_ended = not lines or not lines[-1].strip()

    def sides_header(self) -> tuple[bool, int, int]:
        """Return whether the right-hand sides are sparse, their number, and their entries."""
        line, self._next = "".join(self._lines[:1]), 1
        if (found := re.match(r"(?i)([FM])[A-Z ]*(\d+) *(\d*)", line)) is None:
            raise ValueError(
                f"the header promises a right-hand side, but in place of its type is {line[:40]!r}"
            )
        return found[1].upper() == "M", int(found[2]), int(found[3] or 0)

    def sides(self, m: int, is_sparse: bool, k: int, entries: int) -> Array | None:
        """Read the right-hand sides, and leave any guesses and solutions that follow them."""
        form, length = self._formats[-1], m * self._parts
        if not (k and m):
            return None
        memory.require(16 * m * k, f"a block of {k} right-hand sides", "check the header")
        if is_sparse:
            return self.compressed((m, k), entries, form).toarray()
        full, rest = divmod(length, form.repeat)
        last = self._lines[self._next + full : self._next + full + 1]
        if rest and last and len(last[0]) <= rest * form.width:  # each starts on a new line
            return np.column_stack([self._values(m, form, "right-hand side") for _ in range(k)])
        return self._values(m * k, form, "right-hand side").reshape(k, m).T

    def compressed(self, shape: tuple[int, int], entries: int, form: _Format | None) -> Any:
        """Read pointers, indices and, unless there is no format for them, values."""
        (m, n), start = shape, self._next
        pointers = self._integers(n + 1, self._formats[0], "column pointer", entries + 1)
        if pointers[0] != 0 or pointers[-1] != entries or (np.diff(pointers) < 0).any():
            raise ValueError(
                f"line {self._numbers[start]}: column pointers must rise from 1 to {entries + 1}"
            )
        indices = self._integers(entries, self._formats[1], "row index", m)
        values = np.ones(entries) if form is None else self._values(entries, form, "value")
        return sp.csc_array((values, indices, pointers), shape)

    def _integers(self, count: int, form: _Format, what: str, largest: int) -> Array:
        start, values = self._next, self._read(count, form, what)
        if (bad := np.flatnonzero((values < 1) | (values > largest) | (values % 1 != 0))).size:
            raise ValueError(
                f"{self._place(start, bad[0], form)}: expected a {what} from 1 to {largest}, "
                f"found {values[bad[0]]:.15g}"
            )
        return values.astype(np.int64) - 1

    def _values(self, count: int, form: _Format, what: str) -> Array:
        values = self._read(count * self._parts, form, what)
        return values.view(complex) if self._parts == 2 else values

    def _read(self, count: int, form: _Format, what: str) -> Array:
        start, self._next = self._next, self._next - (-count // form.repeat)
        if self._next > len(self._lines):
            raise ValueError(f"the file is cut short before its last {what}")
        fields = form.fields(self._lines[start : self._next], count)
        # What is left of 3.000E+05 would still be a number.
        is_last = self._next == len(self._lines) and not self._is_ended
        if (
            is_last
            and count > 1
            and "E" in fields[-2]
            and not re.search(r"[E\d][-+]\d\d", fields[-1])
        ):
            raise ValueError(f"the file is cut short within its last {what}")
        text, values = "".join(fields), None
        is_literal = (not form.decimals or text.count(".") == count) and (
            not form.scale or text.count("E") == count
        )
        if is_literal:
            with suppress(ValueError):
                values = np.fromiter(map(float, fields), float, count)
        if values is None:
            values = np.fromiter(map(form.value, fields), float, count)
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise ValueError(
                f"{self._place(start, bad[0], form)}: expected a {what}, "
                f"found {fields[bad[0]].strip()[:40]!r}"
            )
        if form.decimals and text.count(".") < np.count_nonzero(values):
            note(f"a {what} without a point has {form.decimals} decimals, as its format says")
        return values

    def _place(self, start: int, field: int, form: _Format) -> str:
        line, position = divmod(field, form.repeat)
        return f"line {self._numbers[start + line]}, column {position * form.width + 1}"
