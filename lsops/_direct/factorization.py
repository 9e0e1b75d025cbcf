"""A problem and its factorization: the way from the user's vectors to the core's, and back."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._compiled import progress, scratch, threads
from .._compiled.jit import Array, plain
from .._compiled.lazy import cached_property
from .._compiled.vectors import EPS, column_norms, noise, norm, unit_scale
from .._errors import NumericalError
from .._factor.analyses import Analyses
from .._factor.rank import rank_tolerance
from .._operators import checks
from .._problem.arrangement import Arrangement
from .._problem.precision import SINGLE, precision_of
from .._sparse.forms import Forms
from .._sparse.rows import Rows
from . import determinant, uncertainty
from .augmented_system import solve_fit
from .condition import Condition, condition
from .cores.base import Core, Options
from .cores.woodbury import WoodburyUpdate
from .dependence import has_lost_rank
from .methods import make_core
from .refined_solves import RefinedSolves
from .undetermined import NullBasis
from .unrefined import Unrefined


class Factorization:
    """A problem's accurate solves, on clean blocks. A wide problem is factored as its adjoint."""

    def __init__(
        self,
        problem: Arrangement,
        options: Options,
        min_norm: bool,
        workers: int | None,
        core: Core | None = None,
    ) -> None:
        self.dtype, self.shape = problem.dtype, (problem.A.n, problem.A.m + problem.B.m)
        self.problem, self.min_norm, self.workers = problem, min_norm, workers
        self.options, self.is_wide = options.without_rhs(), problem.is_wide and core is None
        self.scratch = scratch.current()
        if core is None:
            with threads.using(workers), progress.bar("factoring"):
                core = self._factor_to_the_data(options)
        else:
            self._weighed(core, is_wide=False)
        rcond, is_given = self.options.rcond, self.is_wide or options.is_rcond_chosen
        is_rounded = not is_given and rcond >= SINGLE
        self.solves = RefinedSolves(core, rcond, min_norm or self.is_wide, is_rounded)

    @contextmanager
    def _as_at_first(self) -> Iterator[None]:
        """Give a later factorization the threads and the disk that the first one had."""
        with threads.using(self.workers), scratch.using(self.scratch):
            yield

    @property
    def method(self) -> str:
        return self.solves.core.method

    @property
    def nnz(self) -> int:
        return self.solves.core.nnz

    @property
    def rank(self) -> int:
        core = self.solves.core
        if self.problem.damp and not (core.dependent.size and self.options.may_balance):
            return self.shape[0]
        return core.T.n - core.dependent.size

    @property
    def summary(self) -> tuple[int, str]:
        """The entries of the matrix that was factored, and a remark on how."""
        core = self.solves.core
        return core.T.data.size, f", {core.rows.size} rows by update" if isinstance(
            core, WoodburyUpdate
        ) else ""

    def deviations(self) -> Array:
        """Return the roots of the variances, which stay in range where those may not."""
        return np.sqrt(self._entries(Forms.of(self._identity())).real) * self.problem.unit

    def prediction_variances(self, M: Rows) -> tuple[Array, Array]:
        """Return the diagonal of ``M·normal·Mᴴ``, and a mask of the rows that are not estimable."""
        if M.data.dtype.kind == "c" and self.dtype.kind != "c":  # the cross terms cancel
            real, imag = (
                self.prediction_variances(M._replace(data=plain(part)))
                for part in (M.data.real, M.data.imag)
            )
            return real[0] + imag[0], real[1] | imag[1]
        units = unit_scale(M.row_maxima())
        M = M._replace(data=plain(M.data, np.promote_types(self.dtype, np.float64))).weighted(units)
        roots = np.sqrt(self._entries(Forms.of(M)).real) * (self.problem.unit / units)
        return roots**2, self._inestimable(M)

    def covariances(self, rows: Array, columns: Array) -> Array:
        """Return the entries of `normal` in these rows and columns."""
        used, places = np.unique([rows, columns], return_inverse=True)
        rows, columns = places.reshape(2, -1)
        # Each entry above the diagonal is computed once, and serves for its mirror image too.
        keys = np.minimum(rows, columns) * used.size + np.maximum(rows, columns)
        keys, numbers = np.unique(keys[is_off := rows != columns], return_inverse=True)
        wanted = Forms.of(self._identity().selected(used), np.array(np.divmod(keys, used.size)))
        found = self._entries(wanted) * self.problem.unit * self.problem.unit
        values, above = found[rows].real.astype(found.dtype), found[used.size + numbers]
        values[is_off] = np.where((rows < columns)[is_off], above, above.conj())
        return values

    def _identity(self) -> Rows:
        return Rows.identity(self.shape[0], np.promote_types(self.dtype, np.float64))

    def _entries(self, wanted: Forms) -> Array:
        """Return forms in `normal`, in the units of T."""
        if self._inverts_adjoint:
            return uncertainty.wide_entries(self.solves, wanted)
        return uncertainty.entries(*self._for_variances, wanted)

    def covariance(self, chosen: Array) -> Array:
        """Return the block of `normal` on these unknowns."""
        unit = self.problem.unit
        if self._inverts_adjoint:
            return uncertainty.wide_covariance(self.solves, chosen) * unit * unit
        return uncertainty.covariance(*self._for_variances, chosen) * unit * unit

    def logdet(self) -> float:
        """Return the logarithm of the product of the nonzero eigenvalues of ``AᴴWA + damp²I``."""
        problem, core, null = self.problem, self.solves.core, None
        log_damp = 2 * math.log(problem.damp) if problem.damp else 0.0
        # AᴴA has the eigenvalues of AAᴴ, and zeros. But uneven columns can hide some from AAᴴ.
        if self.is_wide and (
            uncertainty.is_regular(core) or not uncertainty.needs_tall(problem.equations)
        ):
            with self._as_at_first():
                adjoint = Factorization(problem.adjoint(), self.options, True, self.workers, core)
            return adjoint.logdet() + (problem.A.n - problem.A.m) * log_damp
        is_accurate = core.method == "qr" or uncertainty.can_invert(core)
        if self.is_wide or core.dependent.size or not is_accurate:
            core, null, _ = self._for_variances
        total, count = determinant.logdet(core, null)
        # Damping that is lost in the rounding of A is still the eigenvalue of its null vectors.
        return total - 2 * count * math.log(problem.unit) + core.dependent.size * log_damp

    def misfit(self, Y: Array) -> Array:
        """Return the least residual norms for right-hand sides of ``[SA; damp·I]``, with c = 0."""
        if self._inverts_adjoint:
            return column_norms(Y - self.reachable(Y))
        core = self._for_variances[0]
        F = np.concatenate([Y, core.zeros(self.problem.B.m, Y)])
        R = self._apply(partial(uncertainty.residual, core), F)[0]
        return column_norms(R[: len(Y)])

    @cached_property
    def undetermined(self) -> Array:
        """A mask of the unknowns that have a part in the null space."""
        return self._inestimable(self._identity())

    def _inestimable(self, M: Rows) -> Array:
        """Return a mask of the rows of M, in the factor's dtype, that have such a part."""
        if self.problem.damp:
            return np.zeros(M.m, bool)
        if not self._inverts_adjoint:
            return self._for_variances[1].reaches(M)
        with self._as_at_first():
            options = replace(self.options, method="auto", analyses=Analyses())
            return uncertainty.wide_undetermined(self.solves.core, options, M)

    @cached_property
    def _inverts_adjoint(self) -> bool:
        problem = self.problem
        return self.is_wide and not (problem.damp or uncertainty.needs_tall(problem.equations))

    @cached_property
    def _for_variances(self) -> tuple[Core, NullBasis, float]:
        core, options = self.accurate.core, self.options
        damp, finer = self.problem.damp * self.problem.unit, rank_tolerance(self.shape, EPS)
        if damp and core.dependent.size and options.rcond > finer:
            # Damping that would hardly move x still decides the variances.
            options = replace(
                options, method="qr", rcond=finer, may_peel=False, analyses=Analyses()
            )
            with self._as_at_first():
                core = self._factor_tall(options)
        return core, NullBasis(core, options.rcond, is_damped=bool(damp)), damp

    def cond(self) -> Condition:
        return condition(self.solves, self.problem.unit, self.problem.damp if self.is_wide else 0.0)

    def _factor_to_the_data(self, options: Options) -> Core:
        """Factor, and again if rounding was taken for data, or data for single precision."""
        core, problem = self._factor(options), self.problem
        may_retry = problem.damp and not problem.B.m  # dropping columns could break a constraint
        if may_retry and uncertainty.is_balanced(core) and not _can_refine(core):
            # Balancing has counted a damping that is far below the rounding in its columns.
            self.options = replace(self.options, may_balance=False)
            core = self._factor(options := replace(options, may_balance=False))
        if options.is_rcond_chosen or max(problem.precisions) == EPS:
            return core
        finer = rank_tolerance(self.shape, EPS)
        if options.rcond <= finer or not has_lost_rank(core, problem, self.is_wide):
            return core
        self.options = replace(self.options, rcond=finer)
        return self._factor(replace(options, rcond=finer))

    def _factor(self, options: Options) -> Core:
        if self.is_wide:
            return self._weighed(make_core(self.problem.wide, self.options), is_wide=True)
        if options.rhs is not None:
            dtype = self.problem.tall[0].data.dtype
            options = replace(options, rhs=_normalized(self._embed(options.rhs), dtype)[0])
        return self._factor_tall(options)

    def _factor_tall(self, options: Options) -> Core:
        T, is_constraint = self.problem.tall
        return self._weighed(make_core(T, options, is_constraint), is_wide=False)

    def _weighed(self, core: Core, *, is_wide: bool) -> Core:
        """Refine against the weights as given: rounding SA moves the fit by ε·condition·‖r‖."""
        if self.problem.S.root is not None and not core.is_insensitive:
            core.allow_for(self.problem.low(is_wide))
        return core

    @cached_property
    def tall(self) -> RefinedSolves:
        """The solves for A itself, where the factorization is of Aᴴ."""
        if not self.is_wide:
            return self.solves
        options = replace(self.options, analyses=Analyses())
        with self._as_at_first():
            core = self._factor_tall(options)
        return RefinedSolves(core, options.rcond, self.min_norm)

    @property
    def solving(self) -> "Factorization":
        """The one whose factor gives x."""
        return self._undamped or self

    @cached_property
    def _undamped(self) -> "Factorization | None":
        """The operator without damping, where all that it does is to choose the least norm.

        The damped system is then too ill conditioned to refine, but has the same solution.
        """
        problem = self.problem
        if not problem.damp or problem.damp > 1e-8 * norm(problem.weighted.data):
            return None
        if uncertainty.is_regular(self.solves.core):
            return None
        options = replace(self.options, analyses=Analyses())
        try:
            with self._as_at_first():
                bare = Factorization(replace(problem, damp=0.0), options, True, self.workers)
            probes = noise(bare.solves.core.T.n, 2, self.solves.core.T.data.dtype)
            gain = norm(bare._apply(bare.solves.least_norm, probes)[0])
        except NumericalError:  # so the damping matters after all
            return None
        is_negligible = problem.damp * problem.unit * gain < 1e-6
        return bare if is_negligible and bare.solves.core.dependent.size else None

    @cached_property
    def accurate(self) -> RefinedSolves:
        """Solves whose triangular factor is good enough to invert without refinement."""
        core = self.tall.core
        if not uncertainty.can_invert(core):
            analyses = Analyses() if self.is_wide else self.options.analyses
            options = replace(
                self.options, method="qr", keep_q=None, analyses=analyses, may_peel=False
            )
            with self._as_at_first():
                core = self._factor_tall(options)
        return RefinedSolves(core, self.options.rcond, True)

    def _embed(self, Y: Array) -> Array:
        """Return the right-hand side for the tall T, given b and c stacked."""
        problem, m = self.problem, self.problem.A.m
        Y = plain(Y, np.promote_types(np.promote_types(Y.dtype, self.dtype), np.float64))
        is_plain = problem.unit == 1 and problem.S.root is None
        parts = [Y[:m] if is_plain else problem.unit * problem.S.forward(Y[:m])]
        if problem.damp and not self.is_wide:
            parts.append(Core.zeros(problem.A.n, Y))
        if problem.B.m:
            parts.append(Y[m:] * problem.constraint_units[:, None])
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def _apply(self, solve: Callable[[Array], Any], Y: Array) -> list[Array]:
        """Run a solve on columns of unit size and the factor's dtype, and undo both."""
        scaled, units = _normalized(Y, self.dtype)
        with np.errstate(all="ignore"):
            solved = solve(scaled)
            results = solved if isinstance(solved, tuple) else [solved]
            results = results if units is None else [Z / units for Z in results]
        if not np.isfinite(results[-1]).all():
            raise NumericalError("the solution is too large for double precision; rescale A or b")
        return [plain(Z).view(Y.dtype) for Z in results]

    def solve(self, Y: Array, c_precision: float = EPS) -> tuple[Array | None, Array]:
        """Return the r of the tall system if there is one, and x, in double precision."""
        if not (Y.size and self.shape[0]):
            X = Core.zeros(self.shape[0], Y)
            self.problem.check_constraints(X, Y, self.options.constraint_rcond, c_precision)
            return np.zeros_like(Y), X
        if self._undamped is not None:
            return self._undamped.solve(Y, c_precision)
        F = self._embed(Y)
        if self.is_wide:
            return None, self._apply(partial(self.solves.least_norm, rows=slice(self.shape[0])), F)[
                0
            ]
        R, X = self._apply(self.solves.least_squares, F)
        self.problem.check_constraints(X, Y, self.options.constraint_rcond, c_precision)
        return R, X

    @cached_property
    def _unrefined(self) -> Unrefined | None:
        is_plain = not self.problem.B.m and self._undamped is None and min(self.shape) > 0
        suits = is_plain and Unrefined.suits(self.solves)
        return Unrefined(self.solves, self.options.rcond, self.is_wide) if suits else None

    def solve_within(self, Y: Array, rtol: float) -> Array | None:
        """Return an x whose fit is within `rtol`, if there is one without refinement."""
        if (unrefined := self._unrefined) is None or not Y.size:
            return None
        F, dtype = self._embed(Y), self.solves.core.T.data.dtype
        X = unrefined.solve(F if F.dtype is dtype else F.view(dtype), rtol)
        if X is not None and self.is_wide and self.problem.damp:
            X = X[: self.shape[0]].copy()
        return X if X is None or F.dtype is dtype else X.view(F.dtype)

    def multipliers(self, R: Array) -> Array:
        """Return the λ of ``AᴴW(Ax − b) + damp²x + Bᴴλ = 0``, from the r that `solve` gave."""
        problem = self.problem
        units = (problem.constraint_units / problem.unit)[:, None] / problem.unit
        return -R[len(R) - problem.B.m :] * units

    def reachable(self, Y: Array) -> Array:
        """Return the part of a weighted block that lies in the range of a wide A."""
        return self._apply(self.solves.project, Y)[0]

    def forward(self, Y: Array) -> Array:
        return self.solve(Y, precision_of(Y))[1].astype(Y.dtype, copy=False)

    def backward(self, X: Array) -> Array:
        if self._undamped is not None:
            return self._undamped.backward(X)
        problem, core = self.problem, self.solves.core
        G = X.astype(np.promote_types(X.dtype, np.float64), copy=False)
        if self.is_wide:
            padded = np.concatenate([G, core.zeros(core.T.m - len(G), G)])
            Y = self._apply(self.solves.least_squares, padded)[1]
        else:
            Y = self._apply(self.solves.least_norm, G)[0]
        equations = problem.unit * problem.S.backward(Y[: problem.A.m])
        constraints = Y[len(Y) - problem.B.m :] * problem.constraint_units[:, None]
        return np.concatenate([equations, constraints]).astype(X.dtype, copy=False)

    def normal(self, G: Array, *, projects: bool = False) -> Array:
        solves, unit = self.solves, self.problem.unit
        if self.is_wide and not self.problem.damp:
            (X,) = self._apply(solves.least_norm, self._apply(solves.least_squares, G)[1])
        else:
            (X,) = self._apply((self.tall.projecting if projects else self.tall).normal, G)
        return X * unit * unit


def _can_refine(core: Core) -> bool:
    F = noise(core.T.m, 1, core.T.data.dtype) * core.T.row_maxima()[:, None]
    try:
        solve_fit(core, F * ~core.is_constraint[:, None])
    except NumericalError:
        return False
    return True


def _normalized(Y: Array, dtype: np.dtype[Any]) -> tuple[Array, Array | None]:
    """Return Y as the factor takes it, and the factors on its columns if it needed any."""
    parts = Y.view(np.float64) if dtype.kind != "c" and Y.dtype.kind == "c" else Y
    sizes = column_norms(parts)
    if all(1e-20 < size < 1e20 for size in sizes.tolist()):
        return plain(parts), None
    if not math.isfinite(sum(sizes.tolist())):
        checks.require_finite(Y[:, 0] if Y.shape[1] == 1 else Y, "b")
    units = unit_scale(sizes)
    return parts * units, units
