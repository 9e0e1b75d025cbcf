"""Watching a solve: the callback, the history, the progress bar and the ``show`` table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compiled.jit import Array
from .._compiled.progress import new_bar
from .._compiled.vectors import column_norms
from .results import State
from .scaling import Norms
from .space import Space
from .stopping import RUNNING, Limits

_RECORDED = ("r1norm", "r2norm", "arnorm", "xnorm", "anorm", "acond")


@dataclass
class Watch:
    """What the caller asked to see."""

    show: bool = False
    callback: Callable[[State], Any] | None = None
    history: bool = False
    progress: bool = False

    def __bool__(self) -> bool:
        return bool(self.show or self.history or self.progress or self.callback is not None)


def per_column(values: Array) -> Any:
    """Drop the last axis if there is one right-hand side; a lone number becomes Python's."""
    if values.shape[-1] != 1:
        return values.copy()
    return values.item() if values.ndim == 1 else values[..., 0]


def describe(space: Space, norms: Norms) -> dict[str, Any]:
    """Return the iterate and the estimates in the user's units."""
    problem, status = space.problem, space.status
    values = problem.original.unscale_norms(norms)._asdict()
    with np.errstate(over="ignore"):
        values["x"] = problem.original.unscale(problem.lift(space.X)).astype(
            problem.dtype, copy=False
        )
        values["anorm"] = status["anorm"] / (problem.a_scale * space.p_scale)
    values["acond"] = status["acond"]
    return {name: per_column(value) for name, value in values.items()}


class Monitor:
    """Reports each iteration to all that `Watch` names."""

    def __init__(
        self, name: str, space: Space, limits: Limits, watch: Watch, is_shared: bool
    ) -> None:
        if not (watch.callback is None or callable(watch.callback)):
            raise TypeError(f"callback must be callable, got {watch.callback!r}")
        self._name, self._space, self._limits, self._watch = name, space, limits, watch
        self._records: list[list[Any]] = []
        self._bar, self._is_shared = None, is_shared
        if watch.progress:
            self._bar = new_bar(desc=name, unit=" iterations")
        if watch.show:
            self._print_heading()

    def observe(self, itn: int) -> bool:
        """Report an iterate; return False if the callback asks to stop."""
        if not self._is_shared:
            return self._observe(itn)
        with (comm := self._space.problem.A.storage.comm).together():
            stops = not self._observe(itn)
        return not comm.total(int(stops))

    def _observe(self, itn: int) -> bool:
        watch = self._watch
        if self._bar is not None and itn:
            solves, fits = self._tests()
            self._bar.set_postfix_str(f"compatible {solves:.1e}, LS {fits:.1e}", refresh=False)
            self._bar.update()
        if not (watch.show or watch.history or watch.callback is not None):
            return True
        state = State(itn, **describe(self._space, self._estimates()))
        if watch.history:
            self._records.append([getattr(state, name) for name in _RECORDED])
        if watch.show and self._is_notable(itn):
            self._print_row(state)
        if watch.callback is not None and itn:
            try:
                watch.callback(state)
            except StopIteration:
                return False
        return True

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def history(self) -> dict[str, Array] | None:
        if not self._watch.history:
            return None
        return dict(zip(_RECORDED, map(np.array, zip(*self._records, strict=True)), strict=True))

    def _estimates(self) -> Norms:
        problem, status, X = self._space.problem, self._space.status, self._space.X
        if problem.original is not problem:  # the recurrences are of another residual
            return problem.original.measure(problem.lift(X))
        r2norm = status["rnorm"]
        penalty = problem.a_scale * problem.damp * column_norms(problem.correction(X))
        r1norm = np.sqrt(np.maximum((r2norm - penalty) * (r2norm + penalty), 0))
        return Norms(r1norm, r2norm, status["gradient"], column_norms(X))

    def _tests(self) -> tuple[float, float]:
        """Return the two measures of convergence, for the column that is furthest behind."""
        status = self._space.status
        if not status.size:
            return 0.0, 0.0
        rnorm, tiny = status["rnorm"], np.finfo(float).tiny
        anorm = np.where(status["itn"] > 0, status["anorm"], self._space.problem.anorm)
        solves = rnorm / np.maximum(status["bnorm"], tiny)
        return solves.max(), (status["arnorm"] / np.maximum(anorm * rnorm, tiny)).max()

    def _is_notable(self, itn: int) -> bool:
        """Apply the paper's rule for which iterations to print."""
        limits, status, (solves, fits) = self._limits, self._space.status, self._tests()
        return bool(
            min(self._space.problem.A.shape) <= 40
            or not 10 < itn < limits.iter_lim - 10
            or itn % 10 == 0
            or solves <= 10 * limits.btol
            or fits <= 10 * limits.atol
            or 0 < limits.conlim <= 2 * status["acond"].max(initial=0)
            or (status["istop"] != RUNNING).all()
        )

    def _print_heading(self) -> None:
        M, problem, limits = self._space.problem.M, self._space.problem.original, self._limits
        (m, n), k = problem.A.shape, problem.b.shape[1]
        print(f"{self._name.upper()}: least-squares solution of Ax = b")
        print(f"The matrix A has {m} rows and {n} columns")
        if k > 1:
            print(f"Each figure is the largest over the {k} right-hand sides")
        if M is not None:
            print(f"M = {M!r}")
        print(f"damp = {problem.damp:.2e}   atol = {limits.atol:.2e}   btol = {limits.btol:.2e}")
        print(f"conlim = {limits.conlim:.2e}   iter_lim = {limits.iter_lim}\n")
        titles = ("r1norm", "r2norm", "Compatible", "LS", "Norm A", "Cond A")
        print(f"{'Itn':>6}{'x[0]':>14}" + "".join(f"{title:>12}" for title in titles))

    def _print_row(self, state: State) -> None:
        first = state.x.flat[0] if state.x.size else 0.0
        figures = (state.r1norm, state.r2norm, *self._tests(), state.anorm, state.acond)
        print(
            f"{state.itn:6} {first:13.5e}"
            + "".join(f"{np.max(f, initial=0):12.3e}" for f in figures)
        )
