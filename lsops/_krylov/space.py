"""The vectors that every solver keeps, and the operations on them that all share."""

import math

import numpy as np

from .._compiled.jit import Array, reduction, step
from .._compiled.lanes import load, real_dot, store, zero
from .._compiled.vectors import column_dots, column_norms, scale_columns, unit_scale
from .._operators.base import SQUARES
from .._operators.composite import residual_sweep, with_damping
from .scaling import ScaledProblem, overflow
from .stopping import EXACT_START, RUNNING, STATUS

# `Space.control` has a column for each right-hand side. Its first rows steer the sweep; through
# these, the scalar recurrences and the vector kernels talk to each other.
(
    Q_SQUARES,  # ‖Q‖²
    V_SQUARES,  # QᴴV
    X_SQUARES,  # ‖X‖²
    NORMALIZER,  # scales Q and V to unit length
    STRIDE,
    BEND,
    TURN,
    WEIGHT,
    CARRY,
    _ROWS,
) = range(SQUARES + 1, SQUARES + 11)


class Space:
    """The state of an iteration on ``Ā @ P``, kept in the user's variables.

    U starts as the residual, Q as the gradient ``ĀᴴU``, and V is always ``PPᴴQ``. Only that
    product of P appears, so one code serves both kinds of preconditioner. H is the search
    direction and X the iterate. U, Q and V are left unnormalized, which saves a pass over each.

    With `stack`, Ā is ``[A; damp·I]``. Without, it is A, and the method must apply `damp`.
    """

    def __init__(self, problem: ScaledProblem, *, stack: bool) -> None:
        self.problem = problem
        self.A = with_damping(problem.A, problem.damp if stack else 0.0)
        self.damp = 0.0 if stack else problem.a_scale * problem.damp
        (m, n), k = problem.A.shape, problem.b.shape[1]
        self.control = np.zeros((_ROWS, k))

        self.U = np.zeros((self.A.shape[0], k), problem.dtype)
        self.U[:m] = problem.b
        if problem.x0 is None:
            self.X = np.zeros((n, k), problem.dtype)
            self.Q = problem.A.backward(problem.b)
        else:
            self.X = problem.x0.copy()
            self.Q = residual_sweep(problem.A, self.X, self.U[:m], problem.a_scale)
        self.Q *= problem.a_scale
        rnorm, gradient = self.A.norms(self.U), column_norms(self.Q)

        self.V, self.p_scale, arnorm = self.Q, 1.0, gradient
        if problem.M is not None:
            self.V = np.empty_like(self.Q)
            if gradient.any():
                self.p_scale = float(
                    unit_scale(problem.M.size_of(self.Q, problem.a_scale) / gradient.max())
                )
            squares = self.control[V_SQUARES : V_SQUARES + 1]
            #: Brings V and `V_SQUARES` up to date with Q.
            self.precondition = problem.M.bind_normal(self.p_scale, self.Q, self.V, squares)
            self.precondition()
            arnorm = np.sqrt(self.control[V_SQUARES])
        if not math.isfinite(arnorm.sum()):
            raise overflow(0)
        self.control[NORMALIZER] = 1 / np.where(arnorm > 0, arnorm, np.inf)
        self.H = scale_columns(self.V, self.control[NORMALIZER])

        status = self.status = np.zeros(k, STATUS)
        status["istop"] = np.where(arnorm > 0, RUNNING, EXACT_START)
        status["bnorm"] = np.where(problem.bnorm > 0, problem.bnorm, rnorm)
        status["rnorm"], status["arnorm"], status["gradient"] = rnorm, arnorm, gradient
        status["hh"] = 1
        if problem.x0 is not None:
            self.control[X_SQUARES] = column_dots(self.X, self.X)
            status["x0norm"] = np.sqrt(self.control[X_SQUARES])


@reduction
def move(x: Array, h: Array, v: Array, control: Array) -> None:
    """Step along the search direction, and turn it towards v."""
    stride, turn = load(control, STRIDE), load(control, TURN)
    normalizer, squares = load(control, NORMALIZER), zero(control)
    for i in range(x.size):
        direction = load(h, i)
        moved = load(x, i) + stride * direction
        store(x, i, moved)
        store(h, i, normalizer * load(v, i) - turn * direction)
        squares += real_dot(moved, moved)
    store(control, X_SQUARES, squares)


@reduction
def add_variance(var: Array, h: Array, control: Array) -> None:
    """Add the search direction's share to the diagonal of the inverse normal matrix."""
    weight = load(control, WEIGHT)
    for i in range(h.size):
        direction = load(h, i)
        store(var, i, load(var, i) + weight * real_dot(direction, direction))


@step
def freeze(control: Array, j: int) -> None:
    """Keep a column that has stopped from moving, and let its other vectors fall to zero."""
    for row in range(_ROWS):
        control[row, j] = 0.0
