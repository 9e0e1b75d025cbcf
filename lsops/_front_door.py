"""`lstsq` and its result."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ._compiled import threads
from ._compiled.jit import Array, plain
from ._compiled.progress import counting
from ._compiled.scratch import read_scratch, until_done
from ._direct.undetermined import warn_of
from ._errors import ConvergenceWarning
from ._lstsq.planned import PlannedSolver
from ._lstsq.verify import verify
from ._operators import checks
from ._operators.convert import communicator_of
from ._optimize.bounds.route import bounded_errors, solve_bounded
from ._plan.plan import Plan, describe, portable, read_plan
from ._problem.problem import Problem, read_problem
from ._problem.region import Region, equalities, read_region
from ._solvers.accuracy import default_rtol, working_rtol
from ._solvers.base import Settings
from ._statistics.standard_errors import standard_errors


@dataclass(frozen=True, repr=False, eq=False)
class LstsqResult:
    """What `lstsq` returns.

    Attributes
    ----------
    x : ndarray
        The solution, shaped like b.
    residual : ndarray
        ``b − Ax``, without weights. It is NaN where data are missing.
    converged : bool
        Whether `fit_error` is within ``rtol`` for every column.
    fit_error : float
        An estimate of ``‖A(x − x*)‖/‖b‖``, weighted, for the worst column.
    backward_error : float
        An estimate of the relative change in A and b that would make x exact.
    rank : int or None
        The numerical rank, with damping and constraints, where the route found it.
    method : str
        The route that gave x.
    itn : int
        The iterations taken on all routes.
    se : ndarray or None
        The standard errors, if asked for.
    message : str
        The verdict, with the cause of a failure.
    steps : tuple of str
        What was tried, and why.
    active : ndarray of int8
        Shaped like x: −1 where an unknown equals its lower bound, else 1 where it equals its
        upper bound, else 0.
    plan : Plan
        The route that gave x, as a value that ``method=`` takes.
    undetermined : ndarray of bool, or None
        Shaped like `se`, and None without it. It marks the unknowns that the data do not
        determine, whose values and standard errors describe only the solution of least norm.
    """

    x: Array
    residual: Array
    converged: bool
    fit_error: float
    backward_error: float
    rank: int | None
    method: str
    itn: int
    se: Array | None
    message: str
    steps: tuple[str, ...]
    active: Array = field(default_factory=lambda: np.empty(0, np.int8), kw_only=True)
    plan: Plan | None = field(default=None, kw_only=True)
    undetermined: Array | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        rank = "" if self.rank is None else f", rank {self.rank}"
        lines = [
            f"LstsqResult by {self.method}{rank}: {self.message}",
            f"  fit error {self.fit_error:.1e}, backward error {self.backward_error:.1e}",
            *(f"  {number}. {step}" for number, step in enumerate(self.steps, 1)),
        ]
        return "\n".join(lines)


def lstsq(
    A: Any,
    b: Any,
    *,
    damp: float = 0.0,
    weights: Any = None,
    constraints: Any = None,
    bounds: Any = None,
    x0: Any = None,
    missing: str = "raise",
    method: str | Plan = "auto",
    M: Any = None,
    left: Any = None,
    grid: Any = None,
    min_norm: bool = True,
    rtol: float | None = None,
    se: bool = False,
    rcond: float | None = None,
    memory: float | None = None,
    scratch: Any = None,
    progress: bool = False,
    rng: Any = None,
    workers: int | None = None,
) -> LstsqResult:
    """Solve ``min ‖Ax − b‖² + damp²‖x‖²`` by the route predicted to be fastest, and check it.

    Parameters
    ----------
    A : matrix, operator or row blocks, shape (m, n)
        Anything that `operator` takes; real or complex, of any shape and rank.
    b : array_like, shape (m,) or (m, k)
    damp : float, optional
    weights : array_like of shape (m,), or matrix of shape (m, m), optional
        Minimise ``Σ wᵢ|rᵢ|²`` for non-negative w, or ``rᴴWr`` for a Hermitian positive definite W.
    constraints : (B, c), or scipy.optimize.LinearConstraint, or a list of those, optional
        Require ``Bx = c``. Redundant rows are accepted, and contradictory ones raise. A number
        stands for all of c. A `LinearConstraint` may hold inequalities.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Require ``lower ≤ x ≤ upper``, exactly. Each is a number or has shape (n,); they may be
        infinite or equal. The data must be real.
    x0 : array_like, shape (n,) or (n, k), optional
        A guess to start from, along with the bounds that it lies on. It does not change the
        problem, even with `damp`.
    missing : {"raise", "drop"}, optional
        ``"drop"`` leaves out each row in which A, b or the weights are NaN or masked, separately
        for each column of b. A row of zero weight may hold anything in either case.
    method : {"auto", "cholesky", "qr", "lu", "augmented", "lsqr", "lsmr", "cgls"} or Plan, optional
        Take this route, with no planning. The ``plan`` of an earlier result serves for any problem
        to which it applies; it may also name ``"dense cholesky"`` or ``"truncated qr"``.
    M : optional
        Iterate with this preconditioner, in any form that `lsqr` takes. Builders are given the
        weighted A.
    left : optional
        Iterate with this preconditioner for the rows; see `lsqr`. If ``Ax = b`` cannot be met and
        there is no damping, that would change the problem, so the solve starts again without it.
    grid : tuple of int, optional
        The shape of x, in C order: a hint that lets a matrix-free A be preconditioned or read. It
        changes only the speed. The default is the ``dims`` of a PyLops operator.
    min_norm : bool, optional
        If the rank is below n, give the solution of least norm. False allows any minimiser,
        which is cheaper.
    rtol : float, optional
        The error allowed in the fit: ``‖A(x − x*)‖ ≤ rtol·‖b‖``. The error in x itself can be
        the condition number times that. A factorization is not affected by it. The
        default is 1e-8, but 1e-5 if x has single precision, and 3e-4 if A is matrix-free and
        computes in it.
    se : bool, optional
        Also compute standard errors, as ``s·sqrt(variances)`` with s from the residual.
        Active bounds are taken as given, and their unknowns get NaN.
    rcond : float, optional
        For a factorization, the singular values to count as zero; see `pinv`.
    memory : float, optional
        The most bytes that "auto" may plan to use. The default is half of the machine's.
    scratch : path, optional
        A directory for a Cholesky or QR factor that is larger than `memory`. Nothing is left in it.
    progress : bool, optional
        Show a progress bar while iterating or factoring.
    rng : int or numpy.random.Generator, optional
        The source of the random checks. The default seed is fixed.
    workers : int, optional
        The most threads to use; -1 means all cores.

    Returns
    -------
    LstsqResult
        Its ``repr`` tells what was tried and why.

    Warns
    -----
    ConvergenceWarning
        If the result has ``converged=False``.
    RuntimeWarning
        With `se`, if the data do not determine some unknowns. The message names them.

    References
    ----------
    Björck (1996), *Numerical Methods for Least Squares Problems*, SIAM.

    Examples
    --------
    >>> import lsops
    >>> result = lsops.lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 4], se=True)
    >>> result.x.round(4), result.se.round(4), result.converged
    (array([0.8333, 1.5   ]), array([0.3727, 0.2887]), True)
    """

    def agreement() -> list[str]:
        named = {"method": describe(plan) if plan else "auto", "rtol": rtol, "min_norm": min_norm}
        named |= {"se": se, "memory": memory, "scratch": scratch and "given"}
        return [f"{name}={value}" for name, value in named.items()]

    with communicator_of(A).together(agreement):
        plan = read_plan(method, M, left)
        drops_missing = checks.choice(missing, "missing", {"raise": False, "drop": True})
        pair = equalities(constraints)
        rtol = None if rtol is None else checks.fraction(rtol, "rtol")
        memory = None if memory is None else checks.nonnegative(memory, "memory", infinite=True)
        disk = read_scratch(scratch, plan.method if plan else "auto", memory)
    bar = counting("lstsq") if progress else nullcontext(None)
    with threads.using(workers), until_done(disk), bar as tick:
        problem = read_problem(
            A,
            b,
            damp=damp,
            weights=weights,
            constraints=pair,
            x0=x0,
            drops_missing=drops_missing,
            grid=grid,
        )
        seed = None if rng is None else checks.generator(rng)

        def fit(problem: Problem) -> LstsqResult:
            region = read_region(problem, bounds, constraints)
            if region is not None and not region.fits(problem.dtype):
                problem = replace(problem, dtype=np.dtype(float))
            settings = Settings(bool(min_norm), seed, rcond, memory, tick)
            return _fit(problem, region, settings, plan, rtol, bool(se))

        if drops_missing:
            result = _merged([(columns, fit(case)) for columns, case in problem.complete_cases()])
        else:
            result = fit(problem)

    if disk is not None and disk.largest:
        note = f"a factor of {disk.largest / 2**20:,.1f} MiB was kept on disk"
        result = replace(result, steps=(*result.steps, note))
    if result.undetermined is not None:
        warn_of(result.undetermined, problem.axes.columns, "standard errors")
    if not result.converged:
        failure = result.message.removeprefix("not converged: ")
        warnings.warn(f"lstsq did not converge: {failure}", ConvergenceWarning, stacklevel=2)
    return result


def _fit(
    problem: Problem,
    region: Region | None,
    settings: Settings,
    plan: Plan | None,
    rtol: float | None,
    se: bool,
) -> LstsqResult:
    aim, (n, k) = rtol or working_rtol(problem), (problem.A.shape[1], problem.b.shape[1])
    if region is None:
        solver, x0 = PlannedSolver(problem, settings, plan, without=()), problem.x0
        if x0 is not None:
            x0 = x0 if problem.b.dtype.kind == "c" else x0.real
            x0 = plain(np.broadcast_to(x0, (n, k)), problem.b.dtype)
        solver.wants_factor = se
        answer = solver.solve(problem.b, aim, x0=x0)
    else:
        answer = bounded = solve_bounded(problem, region, settings, aim, plan)
    residual, backward_error = verify(
        problem, answer, rtol or default_rtol(problem), region, settings.rcond
    )
    errors = marks = None
    active = np.zeros((n, k), np.int8) if region is None else region.active(answer.x)
    if se and region is None:
        errors, marks = standard_errors(problem, settings, answer.x, residual, answer.inverse)
    elif se and region is not None:
        errors, marks = bounded_errors(problem, region, settings, bounded, residual)
    return LstsqResult(
        x=problem.shaped(answer.x),
        residual=problem.reported_residual(residual, answer.x),
        converged=not answer.failure,
        fit_error=answer.fit_error,
        backward_error=backward_error,
        rank=answer.rank,
        method=answer.method,
        itn=answer.itn,
        se=None if errors is None else problem.shaped(errors, np.finfo(problem.dtype).dtype),
        message=f"not converged: {answer.failure}" if answer.failure else "converged",
        steps=tuple(settings.log),
        active=problem.shaped(active, np.int8),
        plan=portable(answer.plan),
        undetermined=None if marks is None else problem.shaped(marks, bool),
    )


def _merged(fits: list[tuple[list[int], LstsqResult]]) -> LstsqResult:
    """Join the results for separate columns of b. The worst gives the verdict."""
    results = [result for _, result in fits]
    if len(results) == 1:
        return results[0]
    order = np.argsort([j for columns, _ in fits for j in columns])
    ranks = [result.rank for result in results if result.rank is not None]
    worst = max(results, key=lambda result: (not result.converged, result.fit_error))

    def block(name: str) -> Array:
        return np.hstack([getattr(result, name) for result in results])[:, order]

    return replace(
        worst,
        x=block("x"),
        residual=block("residual"),
        active=block("active"),
        se=None if worst.se is None else block("se"),
        undetermined=None if worst.se is None else block("undetermined"),
        backward_error=max(result.backward_error for result in results),
        rank=min(ranks) if len(ranks) == len(results) else None,
        itn=sum(result.itn for result in results),
        steps=tuple(f"b[:, {columns}]: {step}" for columns, fit in fits for step in fit.steps),
    )
