"""The checks of the arguments of `least_squares`, which refuse what SciPy refuses."""

import inspect
import multiprocessing
import numbers
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._compiled.jit import Array, plain
from ..._compiled.vectors import EPS
from ..._operators import checks
from ..._problem.region import read_box
from ..losses import LOSSES, Loss
from .differences import SCHEMES, Map
from .stopping import Tolerances

_LSMR_OPTIONS = {"damp", "atol", "btol", "conlim", "maxiter", "show", "x0", "regularize"}
_EVALUATIONS = 1000  # for each unknown


def check_names(method: Any, jac: Any, tr_solver: Any, tr_options: Any, verbose: Any) -> None:
    checks.choice(method, "method", dict.fromkeys(("trf", "dogbox", "lm")))
    if not callable(jac):
        checks.choice(jac, "jac", SCHEMES)
    if tr_solver is not None:
        checks.choice(tr_solver, "tr_solver", dict.fromkeys(("exact", "lsmr")))
    if tr_solver != "exact" and (unknown := set(tr_options or ()) - _LSMR_OPTIONS):
        raise TypeError(f"`tr_options` has the unknown option {min(unknown)!r}")
    if verbose not in (0, 1, 2):
        raise ValueError(f"`verbose` must be 0, 1 or 2, got {verbose!r}")


def read_start(x0: Any, bounds: Any) -> tuple[Array, tuple[Array, Array]]:
    """Return x0 and its bounds."""
    x = np.atleast_1d(checks.numeric(x0, "x0"))
    if x.dtype.kind == "c":
        raise ValueError("`x0` must be real")
    if x.ndim > 1:
        raise ValueError(f"`x0` must have at most 1 dimension, got shape {x.shape}")
    checks.require_finite(x, "x0")
    lower, upper = read_box(bounds, x.size)
    if isinstance(bounds, tuple | list) and x.size > 1 and (1,) in map(np.shape, bounds):
        raise ValueError(f"the bounds must be numbers or have shape {x.shape}, got shape (1,)")
    if (is_outside := (x < lower) | (x > upper)).any():
        j = int(is_outside.argmax())
        raise ValueError(
            f"Initial guess is outside of provided bounds: x0[{j}] is {x[j]}, "
            f"not from {lower[j]} to {upper[j]}"
        )
    return np.array(x, float), (plain(lower, float), plain(upper, float))


def read_tolerances(ftol: Any, xtol: Any, gtol: Any, most: Any, n: int, method: str) -> Tolerances:
    given = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    values = {name: 0.0 if v is None else checks.nonnegative(v, name) for name, v in given.items()}
    off = [name for name, value in values.items() if value < EPS]
    if len(off) == 3 or (off and method == "lm"):
        which = "each" if method == "lm" else "at least one"
        raise ValueError(f"{which} of the tolerances must be above machine epsilon, {EPS:.2e}")
    for name in off:
        if given[name] is not None:
            message = f"`{name}` is below machine epsilon, {EPS:.2e}, which turns its test off"
            warnings.warn(message, stacklevel=3)
    if most is not None and not most > 0:
        raise ValueError(f"`max_nfev` must be None or a positive integer, got {most}")
    return Tolerances(**values, evaluations=_EVALUATIONS * n if most is None else most)


def read_positive(values: Any, name: str, n: int) -> Array:
    """Return a positive number for each unknown."""
    array = None if isinstance(values, str) else checks.numeric(values, name)
    if array is None or array.dtype.kind == "c" or not ((array > 0) & (array < np.inf)).all():
        raise ValueError(f"`{name}` must hold positive numbers, got {values!r}")
    if array.shape not in ((), (1,), (n,)):
        raise ValueError(f"`{name}` must be a number or have shape ({n},), got {array.shape}")
    return np.full(n, array, float)


def read_steps(diff_step: Any, n: int) -> Array:
    """Return the relative step for each unknown, which is zero where it is left to be chosen."""
    if diff_step is None:
        return np.zeros(n)
    steps = checks.numeric(diff_step, "diff_step")
    is_zero = steps == 0
    sizes = read_positive(np.where(is_zero, 1, steps * np.sign(steps.real)), "diff_step", n)
    return np.where(is_zero, 0.0, sizes)


def read_loss(loss: Any, f_scale: Any) -> tuple[Loss | None, float]:
    function = loss if callable(loss) else checks.choice(loss, "loss", {"linear": None, **LOSSES})
    return function, 1.0 if function is None else float(read_positive(f_scale, "f_scale", 1)[0])


def refuse_like_scipy(method: str, **found: bool) -> None:
    """Raise for what SciPy's ``method="lm"`` cannot do. The keywords say what was asked."""
    for what, is_found in found.items():
        if is_found and method == "lm":
            raise ValueError(f"method='lm' does not take {what.replace('_', ' ')}; use 'trf'")


def read_callback(callback: Any) -> Callable[[Any], Any] | None:
    """Return a function of the intermediate result."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"`callback` must be callable, got a {type(callback).__name__}")
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions have none
        names = set()
    if names == {"intermediate_result"}:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)


@contextmanager
def mapper(workers: Any, *, is_needed: bool) -> Iterator[Map]:
    """Yield the `map` that evaluates differences."""
    is_count = isinstance(workers, numbers.Integral) and (int(workers) == -1 or int(workers) > 0)
    if not (workers is None or is_count or callable(workers)):
        raise ValueError(f"`workers` must be -1, a positive integer or a map, got {workers!r}")
    if is_count and workers != 1 and is_needed:
        # A fork would copy the locks of this process's threads, but not the threads.
        has_server = "forkserver" in multiprocessing.get_all_start_methods()
        chosen = multiprocessing.get_start_method(allow_none=True)
        context = multiprocessing.get_context(chosen or ("forkserver" if has_server else "spawn"))
        with context.Pool(None if workers == -1 else int(workers)) as pool:
            yield pool.imap
    else:
        yield workers if callable(workers) else map
