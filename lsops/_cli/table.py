"""Delimited text as spreadsheets, R and pandas save it: separators, headings and row labels."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from operator import itemgetter

from .cells import SPREADSHEET_ERROR, Column

BLANKS, NO_SEPARATOR = " ", "\x1f"
_SEPARATORS = "\t;|,"  # the comma comes last, since it may also be in the numbers
_SAMPLE = 200  # lines
_COMMENT = re.compile(rf"(?!\s*{SPREADSHEET_ERROR})\s*[#%]")
_INDEX_NAME = re.compile(r"|Unnamed: \d+|\.\.\.1")  # pandas and readr name one that they read
_END = "\x1e"

Row = tuple[int, list[str]]  #: the line on which it starts, and its cells


@dataclass(frozen=True)
class Table:
    """The columns of data, and the labels of the rows if there are any."""

    columns: list[Column]
    index: Column | None

    def with_first_as_index(self) -> "Table":
        return Table(self.columns[1:], self.columns[0])


@dataclass(frozen=True)
class Sheet:
    """Lines of text, each with its number, and what separates their cells."""

    lines: dict[int, str]
    separator: str

    @classmethod
    def of(cls, text: str, *, comments: bool) -> "Sheet":
        """Find the separator. With `comments`, leave out every line that starts like one."""
        lines = dict(enumerate(text.replace("\0", "").removesuffix("\n").split("\n"), 1))
        if comments and ("#" in text or "%" in text):
            lines = {number: line for number, line in lines.items() if not _COMMENT.match(line)}
        if stated := re.fullmatch(r'"?sep=([^"])"?[,;\t]*', lines.get(1, "")):
            del lines[1]
            return cls(lines, stated[1])
        sample = dict(islice(((k, line) for k, line in lines.items() if line.strip()), _SAMPLE))
        votes = {mark: cls(sample, mark)._agreement() for mark in _SEPARATORS}
        best = max(votes, key=votes.__getitem__)
        if not votes[best]:
            best = BLANKS if cls(sample, BLANKS)._agreement() else NO_SEPARATOR
        return cls(lines, best)

    def _agreement(self) -> int:
        """Count the rows of the usual width, unless that is one cell."""
        rows = [cells for _, cells in self._split(self.lines.values()) if cells != [_END]]
        width = usual_width(rows)
        return sum(len(cells) == width for cells in rows) if width > 1 else 0

    def _split(self, lines: Iterable[str]) -> Iterator[Row]:
        if self.separator == BLANKS:
            lines = (line.replace("\t", " ").strip() for line in lines)
        ended = (line + "\n" for line in chain(lines, [_END]))
        reader = csv.reader(ended, delimiter=self.separator, skipinitialspace=True)
        numbers, done = [*self.lines, 0], 0
        try:
            for cells in reader:
                yield numbers[done], list(map(str.strip, cells)) if cells != [_END] else cells
                done = reader.line_num
        except csv.Error:
            yield numbers[done], []

    def rows(self) -> tuple[list[Row], list[int]]:
        """Return the rows that hold anything, and the lines of those that do not."""
        *rows, (line, last) = self._split(self.lines.values())
        if last != [_END]:
            raise ValueError(
                f"line {line}: a quotation mark is never closed, or a cell is too long"
            )
        # pandas writes "" for a missing value in a single column.
        empty = {line for line, cells in rows if not any(cells) and self.lines[line] != '""'}
        return [row for row in rows if row[0] not in empty] if empty else rows, sorted(empty)

    def has_row_names(self, heading: list[str], body: Sequence[Row]) -> bool:
        """Say whether the rows start with labels that have no heading, as in R's write.table."""
        if not body or len(heading) + 1 != usual_width([cells for _, cells in body]):
            return False
        is_marked = self.lines[body[0][0]].startswith('"') or (
            self.separator != "," and counts_rows([cells[0] for _, cells in body])
        )
        return is_marked and any(cells[-1] for _, cells in body)

    def table(self, heading: list[str] | None, body: Sequence[Row]) -> Table:
        """Turn rows into columns. Those at the left that have no name label the rows."""
        if heading is not None and self.has_row_names(heading, body):
            heading = ["", *heading]
        width = usual_width([cells for _, cells in body]) if heading is None else len(heading)
        body = [row for row in body if len(row[1]) == width or not _COMMENT.match(row[1][0])]
        if not body:
            raise ValueError("there are no rows below the heading")
        lines = [line for line, _ in body]
        padded = [cells if len(cells) >= width else cells + width * [""] for _, cells in body]
        by_column = (list(map(itemgetter(j), padded)) for j in range(width))
        names = [unicodedata.normalize("NFC", name) for name in heading or [""] * width]
        columns = [
            Column(name, position, cells, lines)
            for position, (name, cells) in enumerate(zip(names, by_column, strict=True), 1)
            if name or any(cells) or width == 1
        ]
        needed = max([column.position or 0 for column in columns], default=0)
        for line, cells in body:
            if len(cells) != width and (len(cells) < needed or any(cells[width:])):
                raise ValueError(f"line {line}: expected {width} cells, found {len(cells)}")
        if len(columns) == 1:
            return Table([replace(columns[0], position=None)], None)
        first = next((j for j, c in enumerate(columns) if not _INDEX_NAME.fullmatch(c.name)), 0)
        return Table(columns[first:], columns[0] if first else None)


def usual_width(rows: Sequence[list[str]]) -> int:
    """Return the commonest number of cells. A tie goes to the later rows, as titles come first."""
    return Counter(map(len, reversed(rows))).most_common(1)[0][0] if rows else 0


def counts_rows(cells: Sequence[str]) -> bool:
    """Say whether the cells count up from 0 or 1."""
    return (
        len(cells) > 1
        and cells[0] in ("0", "1")
        and all(cell == str(number) for number, cell in enumerate(cells, int(cells[0])))
    )
