"""Pictures. They need matplotlib, which the ``plot`` extra installs.

Each function draws on the `ax` given, or on a new figure, and returns the `Axes`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._compare import Comparison
from ._compiled.lazy import imported
from ._operators import checks
from ._regularize.regularize import Regularized

__all__ = ["convergence", "gcv", "lcurve", "sparsity"]

_LABELS = {
    "arnorm": "gradient, $\\|A^H r\\|$",
    "r1norm": "residual, $\\|b - Ax\\|$",
    "r2norm": "damped residual",
    "xnorm": "$\\|x\\|$",
    "anorm": "estimate of $\\|A\\|$",
    "acond": "estimate of the condition number",
}
_PIXELS = 400


def convergence(results: Any, *, quantity: str = "arnorm", ax: Any = None) -> Any:
    """Plot convergence histories side by side.

    Parameters
    ----------
    results : result, dict of results by label, or Comparison
        From solvers called with ``history=True``, or from `lsops.compare`.
    quantity : str, optional
        The entry of the history to plot.
    ax : matplotlib.axes.Axes, optional
    """
    label = checks.choice(quantity, "quantity", _LABELS)
    if isinstance(results, Comparison):
        results = {trial.call: trial for trial in results if trial.history is not None}
    elif not isinstance(results, Mapping):
        results = {"": results}
    if any(getattr(result, "history", None) is None for result in results.values()):
        raise ValueError("every result needs a history; call the solver with history=True")
    ax = _axes(ax)
    for number, (name, result) in enumerate(results.items()):
        values = result.history[quantity]
        style = "-" if number < 10 else "--"  # the colours repeat after ten
        ax.semilogy(values if values.ndim == 1 else values.max(axis=1), style, label=name)
    lengths = [len(result.history[quantity]) for result in results.values()]
    if lengths and max(lengths) > 30 * min(lengths):
        ax.set_xscale("symlog", linthresh=1)
    ax.set(xlabel="iteration", ylabel=label, xlim=(0, None))
    if any(results):
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def lcurve(result: Regularized, *, ax: Any = None) -> Any:
    """Plot the size of the solution against the residual, marking the choice of `regularize`."""
    ax = _path(result, result.residual_norms, result.solution_norms, ax)
    ax.set(xlabel=_LABELS["r1norm"], ylabel="penalty, $\\|Lx\\|$")
    return ax


def gcv(result: Regularized, *, ax: Any = None) -> Any:
    """Plot the cross-validation function against damp, marking the choice of `regularize`."""
    if result.gcv is None:
        raise ValueError("the result has no GCV curve; call regularize with rule='gcv'")
    ax = _path(result, result.damps, result.gcv, ax)
    ax.set(xlabel="damp", ylabel="GCV")
    return ax


def sparsity(factor: Any, *, ax: Any = None) -> Any:
    """Show where the entries of a factor lie.

    Parameters
    ----------
    factor : PseudoInverse or sparse matrix
        For the result of `lsops.pinv`, its ``R`` is shown.
    ax : matplotlib.axes.Axes, optional
    """
    matrix = sp.coo_array(getattr(factor, "R", factor))
    m, n = (max(size, 1) for size in matrix.shape)
    bins = min(m, _PIXELS), min(n, _PIXELS)
    counts = np.histogram2d(matrix.row, matrix.col, bins, [(0, m), (0, n)])[0]
    ax = _axes(ax)
    shade = np.ma.masked_equal(np.log1p(counts), 0)
    extent = (-0.5, n - 0.5, m - 0.5, -0.5)
    ax.imshow(
        shade, cmap="Blues", vmin=-np.log1p(counts.max()), extent=extent, interpolation="none"
    )
    ax.set(xlabel="column", ylabel="row", title=f"{matrix.nnz:,} entries")
    return ax


def _path(result: Regularized, x: Any, y: Any, ax: Any) -> Any:
    if result.damps.ndim > 1:
        raise ValueError(
            "a curve needs one damping, but the result has one for each of a list of L"
        )
    ax, order, chosen = (
        _axes(ax),
        np.argsort(result.damps),
        np.argmin(abs(result.damps - result.damp)),
    )
    ax.loglog(x[order], y[order])
    ax.plot(x[chosen], y[chosen], "o", label=f"damp = {result.damp:.2g}")
    ax.legend(frameon=False)
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        pyplot = imported("matplotlib.pyplot")
    except ImportError as error:
        raise ImportError("lsops.plot needs matplotlib, which the 'plot' extra installs") from error
    return pyplot.subplots(layout="constrained")[1]
