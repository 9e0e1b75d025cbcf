"""A table that holds nothing but a vector or a matrix, perhaps with headings and row labels."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._compiled.jit import Array
from .cells import SPELLINGS, is_missing, is_number, read_numbers
from .matrix_market import NO_BANNER
from .table import BLANKS, NO_SEPARATOR, Row, Sheet, Table, counts_rows, usual_width
from .text import Wanted, note

_ONE_NUMBER = re.compile(rf"\s*(?:{SPELLINGS[',']}|{SPELLINGS['.']})\s*")
_STARTS_AS_NUMBER = re.compile(r"\s*[-+−]?[.,]?\d(?!\d* +[^\W\d])")


class NoNumbersError(ValueError):
    """The text is no table of numbers at all."""


class Block(NamedTuple):
    values: Array  #: always 2-D
    names: list[str] | None
    labels: list[str] | None


def read_block(text: str, wanted: Wanted) -> Block:
    """Read the numbers below any lines of title and heading."""
    sheet, is_matrix = Sheet.of(text, comments=True), wanted.length is None
    if not is_matrix and sheet.separator in (",", BLANKS) and _has_commas_in_numbers(sheet):
        sheet = replace(sheet, separator=NO_SEPARATOR)
    rows, empty = sheet.rows()
    width = usual_width([cells for _, cells in rows])
    first = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells, width)), None)
    if first is None:
        raise NoNumbersError("found no numbers")
    if first == 0 and _is_numbered_heading(rows, wanted):
        first = 1
    elif first and len(rows) - first + 1 == wanted.length and _is_mistyped(rows[first - 1][1]):
        first -= 1
    heading, body = rows[first - 1][1] if first else None, rows[first:]
    if heading is not None and len(heading) < width and not sheet.has_row_names(heading, body):
        heading = None  # only a title
    if wanted.length is not None and len(body) < wanted.length:
        body = _with_empty_rows(body, empty, rows[first - 1][0] if first else 0, wanted.length)
    table = _find_index(sheet.table(heading, body), sheet.separator, wanted)
    names = [column.name for column in table.columns]
    if not is_matrix and table.index is None and len(names) > 1 and any(names):
        raise ValueError(
            f"line {body[0][0]}: expected one column, found several; "
            "if the first only labels the rows, leave its heading empty"
        )
    labels = None if table.index is None else list(table.index.cells)
    _check_order(labels, table, wanted)
    values = read_numbers(table.columns, missing=wanted.missing, infinite=wanted.infinite)
    if (
        is_matrix
        and len(values) == 3
        and sheet.separator == BLANKS
        and _is_coordinate_list(*values)
    ):
        raise ValueError(f"line {body[0][0]}: {NO_BANNER}")
    return Block(np.column_stack(values), names if all(names) else None, labels)


def _has_commas_in_numbers(sheet: Sheet) -> bool:
    """Say whether lines such as ``1,5`` hold one number each, and refuse what could be either."""
    lines = [(number, line) for number, line in sheet.lines.items() if line.strip()]
    first = next((i for i, (_, line) in enumerate(lines) if _STARTS_AS_NUMBER.match(line)), None)
    if first is None or not any("," in line for _, line in lines[first:]):
        return False
    if lines[first][1] == ",0":  # the heading that pandas gives a Series without a name
        return False
    above = [line for _, line in lines[:first] if not is_missing(line.strip())]
    if above and re.search(r",(?! )", re.sub(r'"[^"]*"', "", above[-1])):
        return False
    pairs = [line for _, line in lines[first:] if "," in line]
    if not all(map(_ONE_NUMBER.fullmatch, pairs)):
        return False
    if not above and len(pairs) == len(lines) - first:
        starts = [line.partition(",")[0].strip() for line in pairs]
        if counts_rows(starts) or all(re.search(r",.*\.", line) for line in pairs):
            raise ValueError(
                f"line {lines[first][0]}: cannot tell whether {pairs[0].strip()!r} is one number "
                "or two cells; add the heading 'b' for one number, or ',b' for a label and a number"
            )
        note(f"line {lines[first][0]}: {pairs[0].strip()!r} was read as one number, not two cells")
    return True


def _is_data(cells: list[str], width: int) -> bool:
    """Tell numbers, even missing ones, from a title or a heading."""
    filled = [cell for cell in cells if cell] or [""]
    if len(cells) < width and not is_number(filled[0]):
        return False
    return is_number(cells[0]) or is_number(filled[-1]) or is_missing(filled[-1])


def _is_mistyped(cells: list[str]) -> bool:
    return len(cells) == 1 and bool(re.search(r"\b\d", cells[0]))


def _is_numbered_heading(rows: list[Row], wanted: Wanted) -> bool:
    """Say whether the first row is ``0, 1, 2, ...`` because pandas had no names for the columns."""
    line, cells = rows[0]
    names = cells[1:] if cells[0] == "" else cells
    if not (len(rows) > 1 and names and names == [str(j) for j in range(len(names))]):
        return False
    body = [cells for _, cells in rows[1:]]
    if cells[0] == "":
        return any(row[0] for row in body)
    # Among these, pandas would have written the number 0 as 0.0.
    has_floats = any(all("." in cell for cell in column) for column in zip(*body, strict=False))
    if wanted.length is not None and (has_floats or len(body) != wanted.length):
        return len(body) == wanted.length
    is_heading = has_floats or wanted.length is not None
    reading = "a heading, as pandas writes one" if is_heading else "numbers, and not as a heading"
    note(f"line {line} of {wanted.name} was read as {reading}")
    return is_heading


def _with_empty_rows(body: list[Row], empty: list[int], top: int, length: int) -> list[Row]:
    """Take blank lines for empty cells, if the rows that are lacking are just those."""
    below, lacking = [line for line in empty if line > top], length - len(body)
    if not sum(line < body[-1][0] for line in below) <= lacking <= len(below):
        return body
    return sorted(body + [(line, [""] * len(body[0][1])) for line in below[:lacking]])


def _find_index(table: Table, separator: str, wanted: Wanted) -> Table:
    """Find the row labels that no empty heading marks."""
    if table.index is not None or len(table.columns) < 2:
        return table
    first = table.columns[0]
    if not first.has_numbers and not all(map(is_missing, first.cells)):
        return table.with_first_as_index()
    # Blanks separate the columns of our own output, which has no labels.
    is_unmarked = wanted.length is not None and not first.name and separator != BLANKS
    if is_unmarked and counts_rows(first.cells):
        note(f"the first column of {wanted.name} was read as the numbers of the rows")
        return table.with_first_as_index()
    return table


def _is_coordinate_list(rows: Array, columns: Array, values: Array) -> bool:
    """Recognise the body of a Matrix Market file: its sizes, and then indices within them."""
    return values[0] == len(values) - 1 and all(
        ((part >= 1) & (part <= part[0]) & (part % 1 == 0)).all()
        for part in (rows.real, columns.real)
    )


def _check_order(labels: list[str] | None, table: Table, wanted: Wanted) -> None:
    if table.index and labels and wanted.labels and sorted(labels) == sorted(wanted.labels):
        for row, (found, expected) in enumerate(zip(labels, wanted.labels, strict=True)):
            if found != expected:
                advice = "; the labels are those of the matrix in another order, so sort them alike"
                raise table.index.refuse(row, f"expected the label {expected!r}", advice)
