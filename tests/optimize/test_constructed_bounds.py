"""Bounded problems whose answers are known by construction, in all units and on every route.

Each starts from an x, its active constraints and their multipliers, and makes data that meet the
optimality conditions there. Small integers and units that are powers of two keep A and the
constraints exact. Rounding b moves the best fit by no more than it moves b.
"""

import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import matrix_free
from hypothesis import settings
from scipy.optimize import LinearConstraint

import lsops
from lsops._plan.plan import Plan

EPS = np.finfo(float).eps
STORAGES = {
    "array": np.asarray,
    "sparse": sp.csr_array,
    "operator": matrix_free,
    "blocks": lambda A: lsops.RowBlocks([sp.csr_array(A)]),
}
METHODS = ["cholesky", "qr", "lu", "augmented", "lsqr", "lsmr", "cgls"]
NO_PIVOTS = {
    "active_set.ActiveSetMethod._from_afar": lambda self, model, x: (None, model.touching(x))
}
#: What sends a small problem the way of a large or a stubborn one.
DETOURS = {
    "none": {},
    "large": {"active_set._LARGE": 0, "active_set._FEW": 2, "minimisers._FEW": 1},
    "iterations": {"active_set.suits_projection": lambda K, plan: True},
    "interior": NO_PIVOTS,
    "descent": NO_PIVOTS | {"active_set.interior_guesses": lambda steps, model, x: ()},
}


@dataclass
class Case:
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray  #: a minimiser, which may be that of least norm
    units: np.ndarray  #: of x
    weights: np.ndarray
    damp: float
    bounds: tuple
    rows: LinearConstraint | None
    traits: dict


def powers(rng, bits, size):
    return 2.0 ** rng.integers(-(bits // 2), bits - bits // 2 + 1, size)


def integers(rng, m, n):
    """Return a sparse or a full matrix, in which some rows and columns may depend on others."""
    A = 1.0 * rng.integers(-4, 5, (m, n)) * (rng.random((m, n)) < rng.choice([3, 12]) / n)
    for part in A, A.T:
        for i in range(rng.choice([0, len(part) // 2])):
            first, second = part[rng.integers(len(part) // 2, len(part), 2)]
            part[i] = first + rng.integers(-1, 2) * second
    return A


def ends(rng, values, sides, steps):
    """Return limits that the values touch below (−1), above (1), on both sides (2) or not (0)."""
    below, above = rng.choice([1, 3, np.inf], (2, values.size)) * steps
    below[np.isin(sides, (-1, 2))] = above[np.isin(sides, (1, 2))] = 0
    return values - below, values + above


def pushes(rng, sides):
    """Return multipliers of the right signs. Many are zero, which makes a corner degenerate."""
    signs = np.where(sides == 2, rng.choice([-1, 1], sides.size), -sides)
    return signs * rng.integers(0, 4, sides.size) * (rng.random(sides.size) < rng.choice([0.3, 1]))


def construct(seed, largest=14):
    rng = np.random.default_rng(seed)
    m, n, p = rng.integers(2, largest + 1, 3)
    region = rng.choice(["bounds", "bounds", "equalities", "inequalities"])
    kind = rng.choice(["fit", "least norm", "projection"])
    p = {"bounds": 0, "equalities": min(p, n) // 2, "inequalities": p}[region]
    # The units of x, those of A's columns beyond that, and those of the rows, in bits.
    bits, clash, row_bits = rng.choice([0, 12, 27, 53]), 0, rng.choice([0, 0, 0, 12, 27, 53])
    if kind == "least norm":
        bits = min(bits, 16 if p else 27)
    else:
        clash = rng.choice([0, 12, 27, 53 if kind == "projection" else 27])
    units, heights = powers(rng, bits, n), powers(rng, clash, n)
    A, B = integers(rng, m, n), integers(rng, p, n)
    sides = rng.choice([-1, 0, 1, 2], n, p=[0.35, 0.45, 0.15, 0.05])
    row_sides = rng.choice([-1, 0, 1, 2], p) if region == "inequalities" else np.full(p, 2)

    lightest = np.where(B != 0, heights, heights.max()).min(axis=1)
    gradient = heights * pushes(rng, sides) + B.T @ (lightest * pushes(rng, row_sides))
    levels = powers(rng, row_bits, m)
    levels /= levels.max()
    residual = rng.integers(-3, 4, m) * (levels == 1) * rng.integers(2)
    unbalanced = -gradient / heights - A.T @ residual
    if kind == "projection":
        A, residual = np.vstack([A, np.eye(n)]), np.append(residual, unbalanced)
    elif rng.random() < 0.7:
        A, residual = np.vstack([A, unbalanced]), np.append(residual, 1.0)
    else:
        residual = 0.0 * residual
    A, levels, damp = A * heights, np.append(levels, np.ones(len(A) - m)), 0.0
    if kind == "least norm":  # x is a combination of the rows of A and the active normals
        y = rng.integers(-3, 4, len(A)) * levels**2 * (levels > 2.0**-4)
        is_zero = (sides != 0) & (sides * (A.T @ y) >= 0) & (rng.random(n) < 0.8) & (not p)
        z = ~is_zero * (A.T @ y + B.T @ pushes(rng, row_sides) + pushes(rng, sides)) / units**2
        if rng.random() < 0.4:
            damp = 10.0 ** rng.integers(-12, 1) / units.max()
            residual = residual + damp**2 * y / levels**2
        steps = 1 / units**2
    else:
        z, steps = rng.integers(-2, 4, n) + rng.choice([0.0, 0, 1000]), np.ones(n)
    lower, upper = ends(rng, z, sides, steps)
    least, most = ends(rng, B @ z, row_sides, np.maximum(abs(B) @ steps, 1))

    is_weighted = rng.random() < 0.3
    weights = levels**2 if is_weighted else np.ones(len(A))
    scale, row_units = levels / np.sqrt(weights), powers(rng, rng.choice([0, 53]), p)
    A, b = scale[:, None] * A / units, scale * (A @ z + residual)
    B = row_units[:, None] * B / units
    is_single = rng.random() < 0.15 and max(bits, clash, row_bits) <= 12
    if is_single and (A.astype("f") == A).all():
        A, b = A.astype("f"), b.astype("f") if (b.astype("f") == b).all() else b
    rows = LinearConstraint(B, row_units * least, row_units * most) if p else None
    traits = {"region": region, "kind": kind, "bits": (bits, clash, row_bits)}
    traits["storage"] = rng.choice(list(STORAGES), p=[0.37, 0.4, 0.2, 0.03])
    methods = METHODS if not p or rng.random() < 0.2 else METHODS[:4]  # iterating with rows is slow
    traits["method"] = rng.choice(methods) if rng.random() < 0.3 else "auto"
    if traits["storage"] == "blocks" and traits["method"] in ("lu", "augmented"):
        traits["method"] = "qr"  # the only factorization that streams
    traits["detour"] = rng.choice(list(DETOURS), p=[0.62, 0.1, 0.08, 0.1, 0.1])
    traits["pivoting"] = rng.choice([None, "lsqr", "l-bfgs"], p=[0.7, 0.2, 0.1])
    return Case(A, b, z * units, units, weights, damp, (lower * units, upper * units), rows, traits)


def solve(case):
    traits = case.traits
    method = str(traits["method"])
    if traits["pivoting"] and method != "auto":  # as a plan from a larger problem would have
        method = Plan(method, pivoting=traits["pivoting"])
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", lsops.ConvergenceWarning)
        for name, value in DETOURS[traits["detour"]].items():
            patch.setattr(f"lsops._optimize.bounds.{name}", value)
        return lsops.lstsq(
            STORAGES[traits["storage"]](case.A),
            case.b,
            weights=None if (case.weights == 1).all() else case.weights.astype(case.A.dtype),
            damp=case.damp,
            bounds=case.bounds,
            constraints=case.rows,
            method=method,
        )


def judge(case, fit):
    """Return the verdict on an answer, and the figure that decided it."""
    x, (lower, upper) = fit.x.astype(float), case.bounds
    is_single = fit.x.dtype == np.float32
    if not ((lower <= x) & (x <= upper)).all():
        return "broken", np.inf
    if not fit.converged:
        return "flagged", fit.fit_error
    typical = case.units * max(abs(case.x / case.units).max(), 1)
    if (rows := case.rows) is not None:
        misses = np.maximum(rows.lb - rows.A @ x, rows.A @ x - rows.ub)
        terms = abs(rows.A) @ (abs(x) + 1e-3 * typical)
        if (misses > (1e-6 if is_single else 1e-9) * terms).any():
            return "broken", (misses / np.maximum(terms, 1e-300)).max()
    root = np.sqrt(case.weights)
    K = np.vstack([root[:, None] * case.A, case.damp * np.eye(x.size)])
    forced = np.linalg.norm(K, axis=0) * np.clip(0, lower, upper)
    size = max(np.linalg.norm(root * case.b), abs(forced).max(), np.linalg.norm(K @ case.x))
    size = size or np.linalg.norm(K * typical)
    if (error := np.linalg.norm(K @ (x - case.x))) > (2e-5 if is_single else 2e-8) * size + 1e-30:
        return "false", error / size
    if any("one of many minimisers" in step for step in fit.steps):
        return "not least, and says so", 0.0
    excess = np.linalg.norm(x) - np.linalg.norm(case.x)
    is_exact = case.traits["kind"] == "least norm" and case.traits["bits"][2] <= 12
    is_unfelt = case.damp * np.linalg.norm(x) < 1e-7 * size  # or else the fit has settled x
    drift = np.linalg.norm(K[: len(root)] @ (x - case.x))  # which the shortest column may take up
    blur = 1e3 * EPS * typical.max() + 10 * drift * case.units.max()
    if is_exact and is_unfelt and excess > 1e-6 * np.linalg.norm(case.x) + blur:
        return "not least", excess / np.linalg.norm(case.x)
    return "right", 0.0


@pytest.mark.parametrize(("largest", "count"), [(14, 100), (40, 8)])
def test_no_answer_is_quietly_wrong(largest, count):
    is_long = not settings().derandomize
    first = np.random.default_rng().integers(2**40) if is_long else 0
    verdicts = {}
    for seed in range(first, first + count * (40 if is_long else 1)):
        case = construct(seed, largest)
        verdicts[seed] = judge(case, solve(case))[0]
    assert not {seed: v for seed, v in verdicts.items() if v in ("false", "broken", "not least")}
    counts = Counter(verdicts.values())
    assert counts["flagged"] <= 0.03 * len(verdicts), counts
    assert counts["not least, and says so"] <= 0.01 * len(verdicts), counts
