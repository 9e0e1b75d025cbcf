"""What ``lsops solve`` prints, for people and for programs."""

import json
import math
from typing import Any

import numpy as np

from .._compiled.jit import Array
from .._compiled.vectors import norm
from .._front_door import LstsqResult
from .output import headings, marked
from .regression import Design
from .text import printable

_MOST_ROWS = 200


def as_text(design: Design, result: LstsqResult, seconds: float) -> str:
    """Summarise the solve, and list the unknowns if they have names or standard errors."""
    summary = {
        "problem": f"{' x '.join(map(str, design.A.shape))}, {design.A.size:,} entries",
        "left out": f"{_dropped(design, result):,} row(s) with a missing value",
        "baselines": ", ".join(f"{name}[{level}]" for name, level in design.baselines.items()),
        "method": result.method + (f", {result.itn} iterations" if result.itn else ""),
        "rank": "unknown" if result.rank is None else str(result.rank),
        "|b - Ax|": f"{_misfit(result):.10g}",
        "|x|": f"{norm(result.x):.10g}",
        "fit error": f"{result.fit_error:.1e}",
        "time": f"{seconds:.3g} s",
        "status": result.message,
    }
    if not _dropped(design, result):
        del summary["left out"]
    lines = [f"{name:10} {printable(value)}" for name, value in summary.items() if value]
    if result.converged and (design.names or result.se is not None):
        lines += ["", *_coefficients(design, result)]
    return "\n".join(lines)


def _coefficients(design: Design, result: LstsqResult) -> list[str]:
    block = np.column_stack([result.x] if result.se is None else [result.x, result.se])
    shown = min(len(block), _MOST_ROWS)
    names = design.names or [f"x[{j + 1}]" for j in range(shown)]
    rows = [["", *headings(result.x, result.se)]]
    for name, values in zip(names[:shown], block[:shown].tolist(), strict=True):
        rows.append([printable(name), *(f"{v if v.imag else v.real:.10g}" for v in values)])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    ]
    for j in marked(result.undetermined):
        if j < shown:
            lines[1 + j] += "  undetermined"
    if shown < len(block):
        lines.append(f"and {len(block) - shown:,} more, which -o and --json give")
    return lines


def as_json(design: Design, result: LstsqResult, seconds: float) -> str:
    """Give the same as one object. It has no x unless the solve converged."""
    marks = result.undetermined
    report = {
        "shape": [int(size) for size in design.A.shape],
        "entries": int(design.A.size),
        "dropped_rows": _dropped(design, result),
        "method": result.method,
        "iterations": int(result.itn),
        "rank": None if result.rank is None else int(result.rank),
        "residual_norm": _finite(_misfit(result)),
        "fit_error": _finite(result.fit_error),
        "seconds": seconds,
        "converged": bool(result.converged),
        "message": result.message,
        "names": design.names,
        "baselines": design.baselines,
        "x": _listed(result.x) if result.converged else None,
        "se": _listed(result.se) if result.converged and result.se is not None else None,
        "undetermined": _listed(marks) if result.converged and marks is not None else None,
    }
    return json.dumps(report, allow_nan=False)


def _dropped(design: Design, result: LstsqResult) -> int:
    gaps = np.isnan(np.column_stack([result.residual])).any(axis=1)
    return design.dropped + int(gaps.sum())


def _misfit(result: LstsqResult) -> float:
    return norm(np.where(np.isnan(result.residual), 0, result.residual))


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _listed(values: Array) -> Any:
    """Return nested lists, or one for a single column. JSON has no complex numbers or NaN."""
    values = values.ravel() if values.size == len(values) else values
    if values.dtype.kind == "c":
        return {"real": _listed(values.real), "imag": _listed(values.imag)}
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
