"""`regularize` and its result."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._compiled import threads
from .._compiled.jit import Array, plain
from .._compiled.lazy import cached_property
from .._compiled.progress import counting
from .._errors import ConvergenceWarning
from .._operators import checks
from .._operators.base import Operator
from .._operators.composite import ScaledIdentity
from .._operators.probing import adjoint_tolerance, not_adjoint, probe, require_adjoint
from .._operators.real_form import RealForm
from .._plan.plan import read_plan
from .._problem.problem import Problem, read_like, read_problem
from .._problem.region import read_region
from .._solvers.base import Settings
from .inverse import RegularizedInverse
from .penalized import Penalized, implied_grid
from .quadratic import degrees_of_freedom, solve_quadratic
from .rules import RULES
from .sparsity import default_penalty, solve_sparse

PENALTIES = ("l2", "l1", "tv")


@dataclass(frozen=True, eq=False, repr=False)
class Regularized:
    """What `regularize` returns.

    If L is a list, `damp`, `damps` and `solution_norms` have a last axis for its penalties.

    Attributes
    ----------
    x : ndarray, shape (n,)
        The solution at `damp`.
    damp : float or ndarray
        The value chosen.
    rule : str or None
    damps : ndarray, shape (k,)
        The values along the path.
    solutions : ndarray, shape (n, k)
        The solution at each. Below `damp`, those of a path that a rule explored may be inexact.
    residual_norms, solution_norms : ndarray, shape (k,)
        The weighted ``‖Ax − b‖`` at each, and ``‖Lx‖`` in the norm of the penalty.
    gcv : ndarray or None
        For that rule, ``‖Ax − b‖²/(m − edf)²`` at each.
    itn : int
        The iterations taken in all. A factorization takes none.
    converged : bool
    """

    x: Array
    damp: Any
    rule: str | None
    damps: Array
    solutions: Array
    residual_norms: Array
    solution_norms: Array
    gcv: Array | None
    itn: int
    converged: bool

    def __repr__(self) -> str:
        damp = ", ".join(f"{value:.3g}" for value in np.ravel(self.damp))
        return (
            f"Regularized(damp={f'[{damp}]' if np.ndim(self.damp) else damp}, rule={self.rule!r}, "
            f"{len(self.damps)} values, itn={self.itn}, converged={self.converged})"
        )

    @cached_property
    def edf(self) -> float | None:
        """The effective degrees of freedom: the trace of the matrix that takes b to Ax.

        It is exact where a factorization is affordable, and otherwise estimated to about 2%.
        Unknowns on their bounds do not count. It is None unless the penalty is ``"l2"``.
        """
        if (source := vars(self).get("_source")) is None:
            return None
        return degrees_of_freedom(source[1], np.atleast_1d(self.damp), self.x)

    def inverse(self) -> RegularizedInverse:
        """Return the operator that takes any b to its x at `damp`, and gives the variances."""
        if (source := vars(self).get("_source")) is None or source[1].region is not None:
            raise ValueError(
                "inverse needs a fit that is linear in b, with penalty='l2' and no bounds, and a "
                "result that has not been copied or pickled"
            )
        return RegularizedInverse(source[0], source[1], np.atleast_1d(self.damp))

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "edf": self.edf}
        state.pop("_source", None)  # A may be large, or made of functions
        return state


def regularize(
    A: Any,
    b: Any,
    *,
    rule: str | None = None,
    noise: float | None = None,
    damps: Any = None,
    L: Any = None,
    penalty: str = "l2",
    weights: Any = None,
    bounds: Any = None,
    M: Any = None,
    grid: Any = None,
    rtol: float = 1e-5,
    iter_lim: int = 20_000,
    memory: float = 2**28,
    progress: bool = False,
    rng: Any = None,
    workers: int | None = None,
) -> Regularized:
    """Solve ``min ‖Ax − b‖² + Σ dampₖ²·R(Lₖx)``, choosing the dampings by a rule or for many.

    Parameters
    ----------
    A : matrix, operator or row blocks
    b : array_like, shape (m,)
    rule : {"gcv", "reml", "lcurve", "discrepancy"}, optional
        The default is ``"discrepancy"`` if `noise` is given, and otherwise ``"gcv"``. With
        `damps` and no rule or noise, nothing is chosen, and x belongs to the last value. Only
        the first two can choose several dampings, and only the last serves ``"l1"`` and ``"tv"``.
    noise : float, optional
        The 2-norm of the weighted error in b: ``sqrt(m)`` times its standard deviation.
    damps : array_like, optional
        Positive values to solve for, with a column for each penalty if L is a list. A rule then
        chooses among them.
    L : matrix or operator of shape (p, n), or a list of those, optional
        What is penalized, such as differences; of any rank. The default is the identity. Each
        item of a list gets its own damping.
    penalty : {"l2", "l1", "tv"}, optional
        R: the squared 2-norm, the 1-norm, or the sum of the gradient's lengths over the `grid`.
        For the last, an L replaces the forward differences, with a block of n rows for each axis.
    weights, bounds, M, grid : optional
        As for `lstsq`. M is for A stacked on its penalties. GCV and REML choose the damping
        without the bounds, and the path is then that one value.
    rtol : float, optional
        The relative error allowed in x or in Lx; for ``"l1"`` and ``"tv"``, in the objective.
    iter_lim : int, optional
        The most iterations. No further solve is begun beyond it.
    memory : float, optional
        The most bytes for the basis of a bidiagonalization. Vectors beyond it are made a second
        time instead. Given `damps` need only the few that are reorthogonalized against.
    progress : bool, optional
        Show a progress bar while iterating or factoring.
    rng : int or numpy.random.Generator, optional
        The source of the vectors that estimate traces. The default seed is fixed.
    workers : int, optional
        The most threads to use.

    Returns
    -------
    Regularized
        Its `edf` and `inverse` read A when they are first used.

    Warns
    -----
    ConvergenceWarning
        If the rule has no interior optimum, no damping reaches `noise`, or x misses `rtol`.

    References
    ----------
    O'Leary and Simmons (1981). A bidiagonalization-regularization procedure for large scale
    discretizations of ill-posed problems. SIAM J. Sci. Stat. Comput. 2.

    Hansen (2010). Discrete Inverse Problems: Insight and Algorithms. SIAM.

    Wood (2017). Generalized Additive Models: An Introduction with R, 2nd ed. CRC Press.

    Examples
    --------
    >>> import numpy as np, lsops
    >>> A, b, x = lsops.gallery.gravity(noise=0.01)
    >>> result = lsops.regularize(A, b, rule="lcurve")
    >>> bool(np.linalg.norm(result.x - x) < 0.2 * np.linalg.norm(x))
    True
    """
    checks.choice(penalty, "penalty", dict.fromkeys(PENALTIES))
    rtol, iter_lim = checks.fraction(rtol, "rtol"), checks.count(iter_lim, "iter_lim")
    memory = checks.nonnegative(memory, "memory", infinite=True)
    with threads.using(workers), counting("regularize") if progress else nullcontext() as tick:
        given = read_problem(A, b, weights=weights, grid=grid)
        given.require_one_column()
        penalties, is_list = _read_penalties(given, L, penalty)
        is_ridge = L is None and penalty == "l2"
        if L is not None and not (given.A._grid or given.A.storage.has_entries):
            given = replace(given, A=given.A.twin(_grid=implied_grid(penalties)))
        damps = None if damps is None else _read_damps(damps, len(penalties), is_list)
        rule, noise = _read_rule(rule, noise, penalty, len(penalties), damps is not None)
        region, b = read_region(given, bounds, None), given.weighted_b
        if given.dtype.kind == "c" and any(L._has_real_unknowns for L in penalties):
            raise TypeError("L is linear only over the reals, so A and b must be real")
        if penalty == "l2":
            penalties = [_for_unknowns(L, given, is_bounded=region is not None) for L in penalties]
            b = plain(b, np.result_type(b, *(L.dtype for L in penalties)))
        model = Penalized(
            replace(given.prewhitened(), A=given.weighted, b=b, dtype=b.dtype),
            penalties,
            region,
            read_plan("auto", M, None),
            Settings(seed=None if rng is None else checks.generator(rng), tick=tick),
            rtol,
            iter_lim,
            given.storage.comm.total(given.S.observations()),
            is_ridge,
        )
        if penalty == "l2":
            outcome = solve_quadratic(model, rule, damps, noise or 0.0, memory)
        else:
            outcome = solve_sparse(model, penalty, damps, noise)
    if failure := outcome.failure:
        warnings.warn(f"regularize did not converge: {failure}", ConvergenceWarning, stacklevel=2)
    X, own = outcome.solutions, slice(None) if is_list else 0
    if region is None or region.fits(given.dtype):
        X = X.astype(checks.with_precision(X.dtype, given.dtype), copy=False)
    damp = outcome.damps[outcome.chosen]
    result = Regularized(
        X[:, outcome.chosen].copy(),
        damp.copy() if is_list else float(damp[0]),
        rule,
        outcome.damps[:, own],
        X,
        outcome.residual_norms,
        outcome.solution_norms[:, own],
        outcome.gcv,
        outcome.itn,
        not failure,
    )
    if penalty == "l2":
        model.settings.tick = None
        vars(result)["_source"] = replace(given, dtype=X.dtype), model
    if outcome.edf is not None:
        vars(result)["edf"] = outcome.edf
    return result


def _read_penalties(problem: Problem, L: Any, penalty: str) -> tuple[list[Operator], bool]:
    """Return the operators, and whether they came as a list. A list of rows is one matrix."""
    A, double = problem.A, np.dtype(float)
    require_adjoint(A)
    if L is not None or penalty != "l2":
        unsupported = "L, or a penalty other than 'l2', is not supported for rows spread over ranks"
        A.storage.comm.require_alone(TypeError(unsupported))
    if L is None:
        identity = ScaledIdentity(A.shape[1], 1.0, double)
        return [identity if penalty == "l2" else default_penalty(problem, penalty).cached()], False
    if isinstance(L, list | tuple) and not L:
        raise ValueError("L must hold at least one matrix")
    is_list = isinstance(L, list | tuple) and any(_dimensions(one) > 1 for one in L)
    named = {f"L[{k}]": one for k, one in enumerate(L)} if is_list else {"L": L}
    penalties = [read_like(one, name, A.shape[1], A._labels.columns) for name, one in named.items()]
    for name, one in zip(named, penalties, strict=True):
        if not one.storage.has_entries:
            mismatch = probe(one, checks.generator(None)).mismatch
            if not mismatch <= adjoint_tolerance(one):
                raise ValueError(not_adjoint(name, mismatch))
    return [one.in_precision(double).cached() for one in penalties], is_list


def _for_unknowns(L: Operator, problem: Problem, *, is_bounded: bool) -> Operator:
    """Return a real operator with the same ``‖Lx‖``, if L is complex and x must be real."""
    is_real = is_bounded or problem.is_in_pairs or L._has_real_unknowns
    return RealForm(L).cached() if is_real and L.dtype.kind == "c" else L


def _dimensions(value: Any) -> int:
    return len(value.shape) if hasattr(value, "shape") else np.ndim(value)


def _read_damps(damps: Any, count: int, is_list: bool) -> Array:
    """Return them with a column for each penalty."""
    damps = np.atleast_1d(checks.numeric(damps, "damps"))
    is_valid = damps.size and damps.dtype.kind != "c" and ((damps > 0) & (damps < np.inf)).all()
    if not is_valid or damps.ndim > 1 + is_list:
        raise ValueError("damps must be a list of positive, finite numbers")
    if (count > 1 or damps.ndim > 1) and damps.shape[-1] != count:
        raise ValueError(
            f"damps must have a column for each of the {count} penalties, got shape {damps.shape}"
        )
    return damps.astype(float).reshape(-1, count)


def _read_rule(
    rule: str | None, noise: Any, penalty: str, count: int, has_damps: bool
) -> tuple[str | None, float | None]:
    if rule is None:
        rule = "discrepancy" if noise is not None else None if has_damps else "gcv"
    else:
        checks.choice(rule, "rule", dict.fromkeys(RULES))
    if (rule == "discrepancy") != (noise is not None):
        raise ValueError(
            "noise, the norm of the error in b, goes with rule='discrepancy' and no other"
        )
    if penalty != "l2" and rule not in (None, "discrepancy"):
        raise ValueError(f"penalty={penalty!r} needs damps or noise, as {rule!r} is for 'l2' alone")
    if count > 1 and rule in ("lcurve", "discrepancy"):
        raise ValueError(
            f"rule={rule!r} chooses one damping, but L has {count} penalties; stack them with "
            "lsops.vstack, or use rule='reml' or 'gcv'"
        )
    return rule, None if noise is None else checks.nonnegative(noise, "noise")
