"""The user's function, and the cost that a loss makes of its values."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._compiled.jit import Array
from ..._compiled.vectors import EPS, norm
from ..._operators import checks
from ..losses import Loss

_DOUBLE = np.dtype(float)
_GROSS = 1e6  # a squared residual, over the median one or the scale of the loss


class NotFiniteError(ValueError):
    """Something is NaN or infinite. The arguments say what, and where."""


class Call(NamedTuple):
    """A function with its further arguments, in a form that can be sent to other processes."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self, x: Array) -> Any:
        return self.function(x.copy(), *self.args, **self.kwargs)

    def bare(self, x: Array) -> Any:
        """Do the same for an x that the function may spoil."""
        return self.function(x, *self.args, **self.kwargs)

    def guarded(self, x: Array) -> Any:
        """Like `bare`, but return None if it fails, where the caller never promised a value."""
        try:
            return self.function(x, *self.args, **self.kwargs)
        except Exception:
            return None


class Trial(NamedTuple):
    """A point and what was found there. The cost is infinite if the function failed."""

    x: Array
    f: Array
    cost: float
    bulk: float = math.inf  #: the cost without the gross outliers of a robust loss
    terms: Array | None = None  #: what each row adds to the cost, under such a loss
    slope: Array | None = None  #: the weight of each row in the gradient
    curvature: Array | None = None  #: and in the Hessian, which may be negative

    def weights(self, least: float) -> Array | None:
        """Return the roots of the curvatures, raised to at least this part of the slopes."""
        if self.slope is None or self.curvature is None:
            return None
        return np.sqrt(np.maximum(np.maximum(self.curvature, least * self.slope), EPS))


class Residuals:
    """Evaluates, checks and counts."""

    def __init__(
        self, call: Call, loss: Loss | None, scale: float, most: float, *, counts_probes: bool
    ) -> None:
        self.call, self._loss, self._scale = call, loss, scale
        self._most, self._counts_probes = most, counts_probes
        self.count, self.size, self.precision = 0, 0, EPS
        self._has_begun = False

    @property
    def left(self) -> float:
        """The evaluations that may still be made."""
        return self._most - self.count

    def first(self, x: Array) -> Trial:
        """Evaluate at the start, where nothing may go wrong."""
        self._has_begun = False
        values = np.asanyarray(self.call(x))
        self.count, self.size = self.count + 1, values.size
        if values.dtype.kind == "f":
            self.precision = max(float(np.finfo(values.dtype).eps), EPS)
        trial = self._assessed(x, self.read(values).copy())
        if not (finite := np.isfinite(trial.f)).all():
            i = int(finite.argmin())
            raise NotFiniteError("Residuals are", f"fun(x0)[{i}] is {trial.f[i]}")
        if math.isinf(trial.cost):
            raise NotFiniteError("The cost is", "rescale the residuals")
        self._has_begun = True
        return trial

    def at(self, x: Array, *, is_guarded: bool = False) -> Trial:
        """A guarded point lies on a bound, where a division by zero shows that fun is undefined."""
        self.count += 1
        if is_guarded:
            return self._guarded(x, "raise")
        try:
            values = self.call(x)
        except ArithmeticError:
            return Trial(x, np.full(self.size, np.nan), math.inf)
        return self._assessed(x, self.read(values).copy())

    def probe(self, x: Array) -> Trial:
        """Evaluate to learn of curvature. Where there are differences, it counts as one of them."""
        self.count += self._counts_probes
        return self._guarded(x, "ignore")

    def count_probe(self) -> None:
        """Make sure that one probe counts, as it has become a step."""
        self.count += not self._counts_probes

    def probe_values(self, points: Iterable[Array]) -> Iterator[Array]:
        """Do the same where only f is wanted. The caller silences NumPy."""
        for x in points:
            self.count += self._counts_probes
            yield self.read_guarded(self.call.guarded(x))

    def _guarded(self, x: Array, division: Literal["raise", "ignore"]) -> Trial:
        with np.errstate(all="ignore", divide=division):
            values = self.call.guarded(x.copy())
        return self._assessed(x, self.read_guarded(values).copy())

    def read_guarded(self, values: Any) -> Array:
        """Take it for a failure too if a power has left the real numbers."""
        is_plain = type(values) is np.ndarray and values.dtype is _DOUBLE
        if not is_plain and (values is None or np.iscomplexobj(values)):
            return np.full(self.size, np.nan)
        return self.read(values)

    def read(self, values: Any) -> Array:
        """Return what the function gave as a real vector, which may be the function's own."""
        is_plain = type(values) is np.ndarray and values.dtype is _DOUBLE and values.flags.carray
        if is_plain and values.shape == (self.size,):
            return values
        # After the start, a masked value is one that `numpy.ma` could not compute.
        values = checks.numeric(values, "the result of `fun`", gaps=self._has_begun)
        if values.ndim > 1:
            raise ValueError(f"`fun` must return at most 1-d array_like, got shape {values.shape}")
        if values.dtype.kind == "c":
            raise ValueError("`fun` must return real values; stack the real and imaginary parts")
        if values.size != self.size:
            raise ValueError(f"`fun` returned {self.size} values at first, but now {values.size}")
        return np.array(values, float, ndmin=1)

    def _assessed(self, x: Array, f: Array) -> Trial:
        size = norm(f)
        if not (cost := 0.5 * size * size) < math.inf:
            return Trial(x, f, math.inf)
        if self._loss is None:
            return Trial(x, f, cost, cost)
        with np.errstate(all="ignore"):
            rho = np.asarray(self._loss(z := (f / self._scale) ** 2), float)
            if rho.shape != (3, f.size):
                raise ValueError(f"`loss` must return shape {(3, f.size)}, got {rho.shape}")
            terms, curvature = 0.5 * self._scale**2 * rho[0], rho[1] + 2 * z * rho[2]
            cost = bulk = float(terms.sum())
        if not (math.isfinite(cost) and np.isfinite(curvature).all()):
            return Trial(x, f, math.inf)
        if z.max(initial=0) > _GROSS:
            bulk = float(terms[z <= _GROSS * max(np.median(z), 1.0)].sum())
        return Trial(x, f, cost, bulk, terms, rho[1], curvature)
