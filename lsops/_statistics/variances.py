"""The diagonal of ``(AᴴWA + damp²I)⁺``: by selected inversion, or as the mean of ``|A⁺z|²``."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._compiled import threads
from .._compiled.jit import Array
from .._compiled.lazy import imported
from .._errors import NumericalError
from .._lstsq.planned import PlannedSolver
from .._operators import checks
from .._operators.probing import gaussian
from .._plan.constants import Steps
from .._plan.plan import DENSE, FACTOR, Plan
from .._plan.planner import can_afford_factor
from .._problem.problem import Problem, read_problem
from .._solvers.base import Settings
from .._solvers.factored import factorization
from ..precond._chain import read_preconditioner

_SAMPLES, _BLOCK = 64, 8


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
    """

    values: Array
    error: Array
    exact: bool
    samples: int
    _freedom: float = math.inf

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
        roots, freedom, _ = deviations(
            problem, Settings(seed=checks.generator(rng)), method, samples, M
        )
    with np.errstate(over="ignore"):
        values = (roots**2).astype(np.finfo(problem.dtype).dtype)
    if freedom is None:
        return Variances(values, np.zeros_like(values), True, 0)
    return Variances(values, values * math.sqrt(2 / freedom), False, samples, freedom)


def deviations(
    problem: Problem,
    settings: Settings,
    method: str = "auto",
    samples: int = _SAMPLES,
    M: Any = None,
) -> tuple[Array, int | None, int | None]:
    """Return the roots of the variances, their degrees of freedom if sampled, and the rank."""
    settings = replace(settings, min_norm=True, tick=None, log=[])
    given = settings.memory, settings.analyses
    if method == "exact" or (
        method == "auto" and can_afford_factor(problem, Steps.SAMPLING, *given)
    ):
        F = factorization(problem, settings)
        return F.deviations(), None, F.rank

    # The stacked problem has unit weights, so that noise of unit variance goes in every row.
    rng = settings.seed = settings.rng()  # shared, so that the noise and the probes differ
    A, damp = problem.weighted, problem.damp
    M = "auto" if M is None and damp and not A.storage.has_norms else M  # which needs the damping
    plan = None if M is None else Plan("lsqr", read_preconditioner(M, A, A, damp))
    solver = PlannedSolver(problem.stacked(), settings, plan, without=(DENSE, FACTOR))
    (m, n), dtype, local = problem.A.shape, problem.b.dtype, problem.A.storage.comm.own_rng(rng)
    roots = np.zeros(n)
    for first in range(0, samples, _BLOCK):
        k = min(_BLOCK, samples - first)
        noise = gaussian(local, (m, k), dtype), gaussian(rng, (n * bool(problem.damp), k), dtype)
        answer = solver.solve(np.concatenate(noise), 1e-6)
        if answer.failure:
            raise NumericalError(f"the variances cannot be sampled: {answer.failure}")
        roots = np.hypot(roots, np.hypot.reduce(abs(answer.x), axis=1))
    return roots / math.sqrt(samples), samples * (1 + (dtype.kind == "c")), answer.rank
