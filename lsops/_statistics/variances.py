"""The diagonal of ``(AᴴWA + damp²I)⁺``: by selected inversion, or as the mean of ``|A⁺z|²``."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._compiled import threads
from .._compiled.jit import Array, plain
from .._compiled.lazy import imported
from .._compiled.memory import FactorTooLargeError
from .._compiled.vectors import EPS, norm, reciprocal
from .._direct.factorization import Factorization
from .._direct.pinv import pinv
from .._direct.undetermined import warn_of
from .._errors import NumericalError
from .._lstsq.planned import PlannedSolver
from .._operators import checks
from .._operators.probing import gaussian
from .._plan.constants import Steps
from .._plan.plan import DENSE, FACTOR, Plan
from .._plan.planner import can_afford_factor
from .._problem.problem import Problem, read_problem
from .._solvers.accuracy import working_rtol
from .._solvers.base import Settings
from .._solvers.factored import factorization
from ..precond._chain import read_preconditioner
from ..precond._diagonal import norms_of

_SAMPLES, _BLOCK = 64, 8
_PROBES, _PROBE_RTOL = 2, 1e-10
_MOST_MISFIT = 0.02  # of a sample, which bounds the error of each unknown in deviations
_FEW_BYTES = 2**26  # allowed to a factor that nothing can replace, whatever the limit on memory


@dataclass(frozen=True, eq=False)
class Variances:
    """What `variances` returns. It converts to the array `values`.

    Attributes
    ----------
    values : ndarray, shape (n,)
    error : ndarray, shape (n,)
        The standard deviation of each estimate, or zeros if they are exact.
    exact : bool
    samples : int
        The number of random vectors used; 0 if exact.
    undetermined : ndarray of bool, shape (n,)
        The unknowns that the data do not determine. Their values are those of the least norm.
    """

    values: Array
    error: Array
    exact: bool
    samples: int
    _freedom: float = math.inf
    undetermined: Array = field(default_factory=lambda: np.empty(0, bool), kw_only=True)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """Return bounds that hold each true variance with this probability."""
        chdtri = imported("scipy.special").chdtri
        tail = (1 - checks.fraction(confidence, "confidence")) / 2
        if self.exact:
            return self.values.copy(), self.values.copy()
        low, high = (
            self.values * self._freedom / chdtri(self._freedom, p) for p in (tail, 1 - tail)
        )
        return low, high


def variances(
    A: Any,
    *,
    damp: float = 0.0,
    weights: Any = None,
    method: str = "auto",
    samples: int = _SAMPLES,
    M: Any = None,
    grid: Any = None,
    rng: Any = None,
    workers: int | None = None,
) -> Variances:
    """Return the diagonal of ``(AᴴWA + damp²I)⁻¹``, or of its pseudo-inverse.

    Parameters
    ----------
    A : matrix, operator or row blocks
    damp, weights, M, grid : optional
        As for `lstsq`. The last two serve the solves of ``"random"``.
    method : {"auto", "exact", "random"}, optional
        ``"exact"`` inverts a sparse factor selectively. ``"random"`` solves for right-hand
        sides of pure noise and averages ``|x|²``, which is unbiased, never negative, and has a
        known distribution. ``"auto"`` is exact where a factor is affordable.
    samples : int, optional
        For ``"random"``, the number of solves. The relative error is ``sqrt(2 / samples)``.
    rng : int or numpy.random.Generator, optional
        The source of the noise. The default seed is fixed.
    workers : int, optional
        The most threads to use.

    Returns
    -------
    Variances

    Warns
    -----
    RuntimeWarning
        If the data do not determine some unknowns. The message names them.

    References
    ----------
    Erisman and Tinney (1975). On computing certain elements of the inverse of a sparse matrix.
    Comm. ACM 18.

    Papandreou and Yuille (2010). Gaussian sampling by local perturbations. NIPS 23.

    Examples
    --------
    >>> import numpy as np, lsops
    >>> lsops.variances(2 * np.eye(3)).values
    array([0.25, 0.25, 0.25])
    """
    checks.choice(method, "method", dict.fromkeys(("auto", "exact", "random")))
    if (samples := checks.count(samples, "samples")) < 1:
        raise ValueError("samples must be at least 1")
    with threads.using(workers):
        problem = read_problem(A, damp=damp, weights=weights, grid=grid)
        found = deviations(problem, Settings(seed=checks.generator(rng)), method, samples, M)
    warn_of(marks := found.undetermined, problem.axes.columns, "variances")
    with np.errstate(over="ignore"):
        values = (found.roots**2).astype(np.finfo(problem.dtype).dtype)
    if (freedom := found.freedom) is None:
        return Variances(values, np.zeros_like(values), True, 0, undetermined=marks)
    error = values * math.sqrt(2 / freedom)
    return Variances(values, error, False, samples, freedom, undetermined=marks)


class Deviations(NamedTuple):
    """The roots of the variances, and what else was learnt of A."""

    roots: Array
    undetermined: Array
    rank: float  #: with the damping and the constraints; an estimate if only samples show it
    freedom: int | None = None  #: that of each variance, if it was sampled
    #: Gives the least residual norms for right-hand sides of ``[SA; damp·I]``.
    misfit: Callable[[Array], Array] | None = None

    @classmethod
    def of(cls, problem: Problem, F: Factorization) -> "Deviations":
        is_whole = not problem.storage.is_streamed and F.problem.damp == problem.damp
        return cls(F.deviations(), F.undetermined, F.rank, None, F.misfit if is_whole else None)


def deviations(
    problem: Problem,
    settings: Settings,
    method: str = "auto",
    samples: int = _SAMPLES,
    M: Any = None,
) -> Deviations:
    """Find them by the `method` of `variances`."""
    settings = replace(settings, min_norm=True, tick=None, log=[])
    memory, analyses = settings.memory, settings.analyses
    if method == "exact":
        return Deviations.of(problem, factorization(problem, settings))
    if method == "auto" and can_afford_factor(problem, Steps.SAMPLING, memory, analyses):
        with suppress(FactorTooLargeError):  # its inverse takes as much again
            return Deviations.of(problem, factorization(problem, settings))
    try:
        return _sampled(problem, settings, samples, M)
    except NumericalError:
        memory = None if memory is None else max(memory, _FEW_BYTES)
        if method == "random" or not can_afford_factor(problem, np.inf, memory, analyses):
            raise
    return Deviations.of(problem, factorization(problem, settings))


def _sampled(problem: Problem, settings: Settings, samples: int, M: Any) -> Deviations:
    # The stacked problem has unit weights, so that noise of unit variance goes in every row.
    rng = settings.seed = settings.rng()  # shared, so that the noise and the probes differ
    A, damp = problem.weighted, problem.damp
    M = "auto" if M is None and damp and not A.storage.has_norms else M  # which needs the damping
    plan = None if M is None else Plan("lsqr", read_preconditioner(M, A, A, damp))
    solver = PlannedSolver(problem.stacked(), settings, plan, without=(DENSE, FACTOR))
    (m, n), dtype, local = problem.A.shape, problem.b.dtype, problem.A.storage.comm.own_rng(rng)
    K, freedom = solver.whole.A, samples * (1 + (dtype.kind == "c"))
    roots, fitted = np.zeros(n), np.zeros(2)
    for first in range(0, samples, _BLOCK):
        k = min(_BLOCK, samples - first)
        noise = gaussian(local, (m, k), dtype), gaussian(rng, (n * bool(damp), k), dtype)
        answer = solver.solve(b := np.concatenate(noise), 1e-6)
        is_close = answer.fit_error * K.norms(b).max() < _MOST_MISFIT
        if (answer.failure and not is_close) or (
            damp and answer.rank is not None and answer.rank < n
        ):
            cause = answer.failure or "the damping is lost in rounding"
            raise NumericalError(f"the variances cannot be sampled: {cause}")
        roots = np.hypot(roots, np.hypot.reduce(abs(answer.x), axis=1))
        fitted += [norm(K.norms(Y)) ** 2 for Y in (K.forward(answer.x), b)]
    roots /= math.sqrt(samples)

    def misfit(Y: Array) -> Array:
        return K.norms(Y - K.forward(solver.solve(plain(Y), working_rtol(problem)).x))

    if damp or answer.rank == n:
        return Deviations(roots, np.zeros(n, bool), n, freedom, misfit)
    undetermined, rank = _unrecovered(solver, roots, rng), answer.rank
    if rank is None and undetermined.any():  # each free dimension fits its share of the noise
        share = fitted[0] / fitted[1]
        rank = min(share * problem.shape[0] + constraint_rank(problem), n - 1)
    return Deviations(roots, undetermined, n if rank is None else rank, freedom, misfit)


def _unrecovered(solver: PlannedSolver, roots: Array, rng: np.random.Generator) -> Array:
    """Say which entries of a random x a solve misses by more than its error in the fit allows."""
    problem = solver.whole
    A, B = problem.A, problem.B
    X = gaussian(rng, (A.shape[1], _PROBES), problem.b.dtype)
    X *= reciprocal(norms_of(A))[:, None]
    b, c = A.forward(X), None if B is None else B.forward(X)
    answer = solver.solve(b, min(working_rtol(problem), _PROBE_RTOL), c=c)
    if not answer.fit_error < 1e-6:
        raise NumericalError(f"the variances cannot be sampled: {answer.failure}")
    missed = answer.x - X
    if B is None:  # what the tolerance left could hide a part in an ill-determined unknown
        step = solver.solve(A.forward(missed), 1e-4)
        missed = missed if step.failure else missed - step.x
    misfit = A.norms(A.forward(missed)) + 100 * EPS * A.norms(b)
    return (abs(missed) > 10 * np.outer(roots, misfit) + 1e-9 * abs(X)).max(axis=1)


def constraint_rank(problem: Problem) -> int:
    """Return the number of independent constraints."""
    return 0 if problem.B is None else pinv(problem.B, min_norm=False).rank
