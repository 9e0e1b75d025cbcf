"""A regression from a table: an intercept, the numeric columns, and indicators for factors."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled.jit import Array
from .cells import Column, is_missing, is_number, read_numbers
from .table import Sheet, Table, usual_width
from .text import listing, note

_HEADING_WITHIN = 100  # rows
_ADVICE = "; if the column is not meant as numbers, name it in --factors or --ignore"


@dataclass(frozen=True)
class Model:
    """The roles of the columns, by name. The others are regressors if they hold numbers."""

    response: str
    factors: Sequence[str] = ()
    ignored: Sequence[str] = ()
    weights: str | None = None
    drops_missing: bool = False


@dataclass
class Design:
    """A problem as it was read."""

    A: Any
    b: Any
    weights: Any = None
    names: list[str] | None = None  #: of the unknowns
    has_intercept: bool = False  #: as the first of them
    baselines: dict[str, str] = field(default_factory=dict)  #: for each factor
    dropped: int = 0  #: rows with a missing value


def read_regression(text: str, model: Model) -> Design:
    """Build the sparse design. The first level of each factor is its baseline, as in R."""
    table = _read_table(text, model.response)
    response = _find(table, model.response)
    weights = [] if model.weights is None else [_find(table, model.weights)]
    factors, ignored = _find_all(table, model.factors), _find_all(table, model.ignored)
    taken = [column.position for column in (response, *weights, *factors, *ignored)]
    for column in table.columns:
        if taken.count(column.position) > 1:
            raise ValueError(f"the column {column.name!r} is given more than one role")
    regressors = _numeric([column for column in table.columns if column.position not in taken])

    numeric = [response, *weights, *regressors]
    b, *arrays = read_numbers(
        numeric, missing=model.drops_missing, advice=dict.fromkeys(regressors, _ADVICE)
    )
    _refuse_totals(table, response, b)
    if weights and (negative := np.flatnonzero(arrays[0].real < 0)).size:
        raise weights[0].refuse(negative[0], "expected a weight of zero or more")
    coded = [_levels(column, model.drops_missing) for column in factors]
    gaps = [np.isnan(values) for values in (b, *arrays)] + [codes < 0 for _, codes in coded]
    kept = ~np.any(gaps, axis=0)
    if not (m := int(kept.sum())):
        raise ValueError("every row has a missing value")

    w = arrays.pop(0)[kept] if weights else None
    names, baselines = [_title(column) for column in regressors], {}
    names.insert(0, "(intercept)" if "intercept" in names else "intercept")
    blocks = [sp.csr_array(np.column_stack([np.ones(m), *(values[kept] for values in arrays)]))]
    for column, (levels, codes) in zip(factors, coded, strict=True):
        present, codes = np.unique(codes[kept], return_inverse=True)
        indicators = sp.csr_array((np.ones(m), codes, np.arange(m + 1)), (m, present.size))
        blocks.append(indicators[:, 1:])
        baselines[column.name] = levels[present[0]]
        names += [f"{column.name}[{levels[level]}]" for level in present[1:]]
    return Design(sp.hstack(blocks, "csr"), b[kept], w, names, True, baselines, kept.size - m)


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def _read_table(text: str, response: str) -> Table:
    """Take for the heading the row that names the response. Any rows above it are titles."""
    sheet = Sheet.of(text, comments=False)
    rows = sheet.rows()[0]
    if not rows:
        raise ValueError("the file is empty")
    top = [_uncommented(cells) for _, cells in rows[:_HEADING_WITHIN]]
    width = usual_width([[cell for cell in cells if cell] for cells in top])
    naming = [i for i, cells in enumerate(top) if _key(response) in map(_key, cells)]
    if not naming:
        likeliest = max(top, key=lambda cells: sum(bool(c) and not is_number(c) for c in cells))
        raise _no_column(response, likeliest)
    first = next((i for i in naming if 2 * sum(map(bool, top[i])) > width), naming[0])
    table = sheet.table(top[first], rows[first + 1 :])
    names = [column.name for column in table.columns if column.name]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"line {rows[first][0]}: two columns are named {twice!r}")
    return table


def _uncommented(cells: list[str]) -> list[str]:
    """Remove the mark that `numpy.savetxt` puts before a heading."""
    return [cells[0].removeprefix("# "), *cells[1:]]


def _no_column(name: str, names: Sequence[str]) -> ValueError:
    return ValueError(f"there is no column {name!r}; found {listing([n for n in names if n])}")


def _matches(table: Table, name: str) -> list[Column]:
    exact = [column for column in table.columns if column.name == name]
    return exact or [column for column in table.columns if _key(column.name) == _key(name)]


def _find(table: Table, name: str) -> Column:
    if len(found := _matches(table, name)) != 1:
        raise _no_column(name, [column.name for column in table.columns])
    return found[0]


def _find_all(table: Table, lists: Sequence[str]) -> list[Column]:
    """Look up names that commas separate, unless a column has the commas in its name."""
    parts = ([given] if _matches(table, given) else given.split(",") for given in lists)
    return [_find(table, name) for names in parts for name in names if name.strip()]


def _title(column: Column) -> str:
    return column.name or f"column {column.position}"


def _numeric(columns: list[Column]) -> list[Column]:
    """Keep the columns of numbers, and say which are not."""
    kept = [column for column in columns if column.has_numbers]
    if others := [_title(column) for column in columns if column not in kept]:
        note(f"left out for holding no numbers: {listing(others)}; --factors fits their levels")
    return kept


def _refuse_totals(table: Table, response: Column, b: Array) -> None:
    """A spreadsheet's last row is often a sum, which would pass for one huge observation."""
    last = [column.cells[-1] for column in (table.index, *table.columns) if column is not None]
    is_named = any(re.fullmatch(r"(?i)(grand )?(totals?|sum(me)?):?", cell) for cell in last)
    if is_named and np.isclose(b[-1], np.nansum(b[:-1]), rtol=1e-3, atol=0):
        raise ValueError(f"line {response.lines[-1]}: this is a row of totals; delete it")


def _note_lookalikes(column: Column, levels: list[str]) -> None:
    """Point out levels that may be one, typed in two ways. Only the user can know."""
    first: dict[str, str] = {}
    for level in levels:
        key = _key(unicodedata.normalize("NFKC", level)).rstrip(".")
        if (other := first.setdefault(key, level)) != level:
            return note(f"{column.name!r} has {listing([other, level])} as separate levels")
    return None


def _levels(column: Column, drops_missing: bool) -> tuple[list[str], Array]:
    """Return the levels in order, and the level of each row, or -1 where it is missing."""
    # pandas writes 2020 as 2020.0 once a column has a gap.
    spelt = {
        cell: re.sub(r"^(-?\d+)[.,]0$", r"\1", unicodedata.normalize("NFC", cell))
        for cell in set(column.cells)
        if not is_missing(cell)
    }
    levels = sorted(set(spelt.values()))
    _note_lookalikes(column, levels)
    if all(re.fullmatch(r"[-+]?\d+(?:[.,]\d+)?", level) for level in levels):
        levels.sort(key=lambda level: float(level.replace(",", ".")))
    rank = {level: number for number, level in enumerate(levels)}
    code = {cell: rank[level] for cell, level in spelt.items()}
    codes = np.fromiter((code.get(cell, -1) for cell in column.cells), np.intp, len(column.cells))
    if not drops_missing and (codes < 0).any():
        raise column.refuse_missing(int(np.argmin(codes)), "a level")
    return levels, codes
