"""`regularize`: Tikhonov solutions for every damping value from one bidiagonalization."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compiled import threads
from .._compiled.jit import Array
from .._errors import ConvergenceWarning
from .._krylov.projection import Bidiagonal, damped_solutions
from .._operators import checks
from .._operators.base import Operator
from .._operators.convert import as_operator
from .._operators.probing import check_adjoint
from .rules import RULES, Path
from .standard_form import StandardForm

_GRID = 10 ** np.arange(1, -10.01, -1 / 16)  # relative to ‖A‖
_RESOLVED = 0.02  # the relative error in x at which a point of the path is good enough to judge by
_CHEAP_STEPS = 60  # so few that it is worth looking further for a better choice


@dataclass(frozen=True, eq=False, repr=False)
class Regularized:
    """What `regularize` returns.

    Attributes
    ----------
    x : ndarray, shape (n,)
        The solution at `damp`.
    damp : float
        The value chosen.
    rule : str or None
    damps : ndarray, shape (k,)
        The values along the path.
    solutions : ndarray, shape (n, k)
        The solution at each. Below `damp`, those of a path that a rule explored are rough.
    residual_norms, solution_norms : ndarray, shape (k,)
        ``‖Ax − b‖`` and ``‖Lx‖`` at each.
    gcv : ndarray or None
        For that rule, ``‖Ax − b‖² / trace(I − AA⁺(damp))²`` at each.
    itn : int
        The steps of bidiagonalization.
    converged : bool
    """

    x: Array
    damp: float
    rule: str | None
    damps: Array
    solutions: Array
    residual_norms: Array
    solution_norms: Array
    gcv: Array | None
    itn: int
    converged: bool

    def __repr__(self) -> str:
        return (
            f"Regularized(damp={self.damp:.3g}, rule={self.rule!r}, {self.damps.size} values, "
            f"itn={self.itn}, converged={self.converged})"
        )


def regularize(
    A: Any,
    b: Any,
    *,
    rule: str | None = None,
    noise: float | None = None,
    damps: Any = None,
    L: Any = None,
    rtol: float = 1e-5,
    iter_lim: int = 20_000,
    memory: float = 2**28,
    rng: Any = None,
    workers: int | None = None,
) -> Regularized:
    """Solve ``min ‖Ax − b‖² + damp²‖Lx‖²``, choosing `damp` by a rule or for many values at once.

    Parameters
    ----------
    A : matrix, operator or row blocks
    b : array_like, shape (m,)
    rule : {"gcv", "lcurve", "discrepancy"}, optional
        The default is ``"discrepancy"`` if `noise` is given, and otherwise ``"gcv"``. With
        `damps` and no rule or noise, nothing is chosen, and x belongs to the last value.
    noise : float, optional
        The 2-norm of the error in b: ``sqrt(m)`` times its standard deviation.
    damps : array_like, optional
        Positive values to solve for. A rule then chooses among them.
    L : sparse or dense matrix, shape (p, n), optional
        The penalty, such as differences; the default is the identity. It is factored, and its
        null space must be small.
    rtol : float, optional
        The relative error allowed in x, or in Lx.
    iter_lim : int, optional
        The most steps of bidiagonalization.
    memory : float, optional
        The most bytes for basis vectors. Those beyond it are made a second time instead.
    rng : int or numpy.random.Generator, optional
        The source of the vectors that estimate the trace for GCV. The default seed is fixed.
    workers : int, optional
        The most threads to use.

    Returns
    -------
    Regularized

    Warns
    -----
    ConvergenceWarning
        If the rule found no choice, or `iter_lim` came first.

    Examples
    --------
    >>> import numpy as np, lsops
    >>> A, b, x = lsops.gallery.gravity(noise=0.01)
    >>> result = lsops.regularize(A, b, rule="lcurve")
    >>> bool(np.linalg.norm(result.x - x) < 0.2 * np.linalg.norm(x))
    True
    """
    A = as_operator(A)
    b = checks.columns(b, "b", A.shape[0], "rows of A")
    if b.shape[1] != 1:
        raise ValueError(f"b must be a single vector, got shape {b.shape}")
    rule, noise, damps = _read_choice(rule, noise, damps)
    rtol, iter_lim = checks.fraction(rtol, "rtol"), checks.count(iter_lim, "iter_lim")
    if A._entry_count() is None and not A._is_spread:
        check_adjoint(A)
    with threads.using(workers):
        form = None if L is None else StandardForm(A, L)
        K, side = (A, b) if form is None else (form, form.deflate(b))
        itemsize = 16 if "c" in (K.dtype.kind, b.dtype.kind) else 8
        capacity = int(
            min(
                checks.nonnegative(memory, "memory", infinite=True) / itemsize / max(K.shape[1], 1),
                iter_lim,
            )
        )
        search = _Search(
            K,
            side,
            capacity,
            0 if form is None else form.free,
            checks.generator(rng) if rule == "gcv" else None,
        )
        path, chosen, trouble = search.run(rule, noise, damps, rtol, iter_lim)
        X = search.solutions(path.damps)
        X = X if form is None else form.recover(X, b)
    if trouble:
        warnings.warn(f"regularize did not converge: {trouble}", ConvergenceWarning, stacklevel=2)
    X = X.astype(checks.with_precision(X.dtype, np.promote_types(A.dtype, b.dtype)), copy=False)
    return Regularized(
        X[:, chosen].copy(),
        float(path.damps[chosen]),
        rule,
        path.damps,
        X,
        path.residual_norms,
        path.solution_norms,
        path.gcv,
        search.process.steps,
        not trouble,
    )


def _read_choice(
    rule: str | None, noise: Any, damps: Any
) -> tuple[str | None, float, Array | None]:
    if rule is None:
        rule = "discrepancy" if noise is not None else "gcv" if damps is None else None
    else:
        checks.choice(rule, "rule", RULES)
    if (rule == "discrepancy") != (noise is not None):
        raise ValueError(
            "noise, the norm of the error in b, goes with rule='discrepancy' and no other"
        )
    if damps is not None:
        damps = np.atleast_1d(checks.numeric(damps, "damps"))
        if (
            damps.ndim != 1
            or not damps.size
            or damps.dtype.kind == "c"
            or not ((damps > 0) & (damps < np.inf)).all()
        ):
            raise ValueError("damps must be a list of positive, finite numbers")
        damps = damps.astype(float)
    return rule, 0.0 if noise is None else checks.nonnegative(noise, "noise"), damps


class _Search:
    """Extends the bidiagonalization until the path has settled as far as it is needed."""

    def __init__(
        self, A: Operator, b: Array, capacity: int, free: int, rng: np.random.Generator | None
    ) -> None:
        self._A, self._b, self._free = A, b, free
        self.process, self._probes = Bidiagonal(A, b, capacity), None
        if rng is not None:  # a small problem has few degrees of freedom, and needs more probes
            count = 32 if (m := A._row_count()) <= 300 else 8 if m <= 2000 else 2
            self._probes = Bidiagonal(A, A._local_rng(rng).choice([-1.0, 1.0], (A.shape[0], count)))

    def _project(self, damps: Array) -> tuple[Array, Array]:
        (alphas,), (betas,) = self.process.coefficients()
        return damped_solutions(alphas, betas, damps * self.process.problem.a_scale)

    def solutions(self, damps: Array) -> Array:
        Y = self.process.problem.unscale(self._project(damps)[0])
        return self.process.combine(Y, self._A, self._b).T

    def _errors(self, damps: Array) -> Array:
        """Bound the relative error in each x, by its gradient over the least curvature."""
        _, (_, lengths, gradients) = self._project(damps)
        if self.process.is_exhausted:
            return np.zeros(damps.size)
        return gradients / (damps * self.process.problem.a_scale) ** 2 / np.maximum(lengths, 1e-300)

    def _traces(self, damps: Array) -> tuple[Array, Array]:
        """Estimate ``trace(I − AA⁺)`` at each value, and say whether the estimate has settled.

        For a vector u of signs, ``uᴴ(I − AA⁺)u`` is the minimum of the damped objective.
        """
        assert self._probes is not None
        problem = self._probes.problem
        scaled = damps * problem.a_scale
        norms = np.array(
            [
                damped_solutions(*pair, scaled)[1]
                for pair in zip(*self._probes.coefficients(), strict=True)
            ]
        )
        misfits, lengths, gradients = np.moveaxis(norms, 1, 0) / problem.b_scale[:, None]
        traces = (misfits**2 + (scaled * lengths) ** 2).mean(axis=0)
        errors = ((gradients / scaled) ** 2).mean(axis=0) * (not self._probes.is_exhausted)
        allowed = np.minimum(0.05 + 1e-3 * (self._A._row_count() - traces), 0.01 * traces)
        return traces - self._free, errors <= allowed

    def _resolved(self, damps: Array, tolerance: float) -> Array:
        is_resolved = self._errors(damps) <= tolerance
        return is_resolved if self._probes is None else is_resolved & self._traces(damps)[1]

    def _path(self, damps: Array) -> Path:
        problem, (misfits, lengths, _) = self.process.problem, self._project(damps)[1]
        misfits, gcv = misfits / problem.b_scale, None
        if self._probes is not None:
            traces = self._traces(damps)[0]
            with np.errstate(over="ignore"):
                gcv = np.where(traces > 0.5, (misfits / np.maximum(traces, 0.5)) ** 2, np.inf)
        return Path(damps, misfits, problem.unscale(lengths), gcv)

    def run(
        self, rule: str | None, noise: float, given: Array | None, rtol: float, limit: int
    ) -> tuple[Path, int, str]:
        """Return the path, the place of the choice in it, and what went wrong, if anything."""
        process, steps = self.process, 0
        while True:
            steps = min(limit, 8 + steps * 17 // 16)
            for each in filter(None, (process, self._probes)):
                each.extend(steps)
            is_last = steps >= limit
            if given is not None:
                is_done = bool(self._resolved(given.min(keepdims=True), rtol).all())
                if is_done or is_last:
                    return self._among(
                        given, rule, noise, "" if is_done else f"{steps} steps were not enough"
                    )
                continue
            assert rule is not None
            grid = _GRID * (process.extreme_singular_values()[0] or 1.0)
            count = max(int(np.argmin(np.append(self._resolved(grid, _RESOLVED), False))), 1)
            if not process.steps:  # Aᴴb is zero, and so is x at any damping
                return self._path(grid[:1]), 0, ""
            path, (choose, margin) = self._path(grid[:count]), RULES[rule]
            chosen, is_whole = choose(path, noise), count == grid.size
            if chosen is not None:
                if rule == "discrepancy" and chosen:
                    path = self._path(
                        np.append(grid[:chosen], self._root(grid[chosen - 1 : chosen + 1], noise))
                    )
                margin *= 30 if steps < _CHEAP_STEPS and rule != "discrepancy" else 1
                is_settled = is_whole or path.damps[chosen] >= margin * path.damps[-1]
                if is_settled and self._errors(path.damps[chosen:][:1]) <= rtol:
                    return path, chosen, ""
            if is_whole and chosen is None:
                lack = (
                    "no damping brings the residual down to noise"
                    if noise
                    else "the L-curve has no corner"
                )
                return path, count - 1, lack
            if is_last:
                return (
                    path,
                    count - 1 if chosen is None else chosen,
                    f"{steps} steps were not enough",
                )

    def _root(self, bracket: Array, noise: float) -> float:
        from scipy.optimize import brentq  # slow to import, and wanted only here

        def excess(log_damp: float) -> float:
            return (
                self._project(np.exp([log_damp]))[1][0, 0] / self.process.problem.b_scale[0] - noise
            )

        high, low = np.log(bracket)
        return math.exp(brentq(excess, low - 1e-9, high + 1e-9))

    def _among(
        self, damps: Array, rule: str | None, noise: float, trouble: str
    ) -> tuple[Path, int, str]:
        if rule is None:
            return self._path(damps), damps.size - 1, trouble
        order = np.unique(-damps, return_index=True)[1]
        chosen = RULES[rule][0](self._path(damps[order]), noise)
        if chosen is None:
            return (
                self._path(damps),
                int(order[-1]),
                trouble or f"rule={rule!r} found no choice among damps",
            )
        return self._path(damps), int(order[chosen]), trouble
