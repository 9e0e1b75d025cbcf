"""Standard errors and undetermined unknowns, against arithmetic with hundreds of digits."""

import decimal
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import METHODS, matrix_free
from hypothesis import settings

import lsops
from lsops._direct import methods, uncertainty

ITERATIONS = ["lsqr", "lsmr", "cgls"]
CALLS = ["lstsq", "lstsq", "lstsq", "variances", "factor", "sampled", "covariance"]


@dataclass
class Case:
    """A problem of exact rank: small integers, in units that are powers of two."""

    A: np.ndarray
    b: np.ndarray
    weights: np.ndarray | None
    damp: float
    B: np.ndarray | None
    copies: int  #: of the problem, along the diagonal
    rounded_units: np.ndarray  #: further factors for the columns, whose products are not exact
    dtype: type
    is_operator: bool
    is_large: bool  #: whether to take the routes of large problems
    call: str
    method: str
    is_complex: bool
    dense_rows: int  #: which a factorization is to bring in by an update

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)

        def pick(*choices):
            return choices[rng.integers(len(choices))]

        def integers(shape, density):
            return rng.integers(-3, 4, shape) * (rng.random(shape) < density)

        def units(size, decades):
            return np.exp2(np.round(rng.uniform(-0.5, 0.5, size) * decades * np.log2(10)))

        rank, extra = rng.integers(1, 10), pick(0, 1, 2, 5, 12)
        m = rank + pick(1, 3, 12, 30, 30)
        basis = integers((m, rank), pick(0.2, 0.6)) + 7 * np.eye(m, rank)
        # Copies of columns, sums of a few, and copies of those sums.
        mixture = np.eye(rank)
        for _ in range(extra):
            sources = rng.integers(mixture.shape[1], size=pick(1, 1, 2, 3))
            new = mixture[:, sources] @ rng.choice([-1, 1, 1, 2], sources.size)
            mixture = np.c_[mixture, new]
        n, dtype = rank + extra, pick(float, float, float, np.float32)
        columns, rows = units(n, pick(0, 3, 8, 16)), units(m, pick(0, 0, 0, 4, 8, 16))
        A = rng.permutation(basis @ rng.permutation(mixture, axis=1)) * columns
        b, weights = rng.normal(size=m), None
        if pick(True, False):
            weights = rows**2 * rng.uniform(1, 2, m)
        else:
            A, b = A * rows[:, None], b * rows
        call, B = pick(*CALLS), None
        if call in ("lstsq", "factor") and n > 1 and pick(False, False, True):
            B = integers((pick(1, 2), n), 0.4) * columns
            B *= units(len(B), pick(0, 16))[:, None]
        damp = pick(0, 0, 10 ** rng.uniform(-12, 1)) * (call != "covariance")
        is_rounded = dtype is float and not damp and pick(True, False)
        return cls(
            *(A, b, weights, damp, B, pick(1, 1, 1, 1, 30)),
            *(rng.uniform(1, 2, n) if is_rounded else np.ones(n), dtype),
            *(call != "factor" and pick(False, False, False, True), pick(True, False), call),
            pick(*METHODS, "auto", *ITERATIONS * (call == "lstsq")),
            *(pick(False, False, False, True), pick(0, 0, 0, 2)),
        )


def solved(H, G):
    """Gauss–Jordan elimination, for a positive definite H."""
    M = np.c_[H, G]
    for k in range(len(H)):
        row = M[k, k:] / M[k, k]
        M[:, k:] -= np.outer(M[:, k], row)
        M[k, k:] = row
    return M[:, len(H) :]


def truth(case):
    """Return the covariance, the undetermined unknowns, and s².

    The pseudo-inverse is the limit of a ridge, and a constraint that of a heavy row.
    """
    exact = np.vectorize(lambda value: decimal.Decimal(float(value)), [object])
    (m, n), ten = case.A.shape, decimal.Decimal(10)
    with decimal.localcontext(prec=700):
        units, identity = exact(case.rounded_units), exact(np.eye(n))
        A, b = exact(case.A) * units, exact(case.b.astype(case.dtype))
        w = exact(np.ones(m) if case.weights is None else case.weights)
        H = A.T @ (w[:, None] * A) + exact(case.damp) ** 2 * identity
        B = exact(np.zeros((1, n)) if case.B is None else case.B) * units
        inverse = solved(H + ten**200 * B.T @ B + ten**-160 * identity, identity)
        covariance = inverse @ H @ inverse
        x = inverse @ (A.T @ (w * b))
        misfit = w @ (b - A @ x) ** 2 + exact(case.damp) ** 2 * (x @ x)
        if case.call == "covariance":  # for which b stands in for the residual
            misfit = w @ b**2
        freedom = m + n * bool(case.damp) - round(np.trace(inverse @ H))
        is_null = inverse.diagonal() > ten**70
    s2 = float(misfit) / freedom if case.call in ("lstsq", "covariance") else 1.0
    return covariance.astype(float), is_null.astype(bool), s2


def computed(case):
    """Return the variances or squared errors, the marks, any covariance, and if they are exact."""
    n, k = case.A.shape[1], case.copies
    turns = np.resize([1, 1j, -1j] if case.is_complex else [1], n)

    def matrix(block):
        rounded = sp.csr_array((block * case.rounded_units).astype(case.dtype))
        if case.is_complex:  # which turns the unknowns, and leaves their variances
            rounded = (rounded * turns).astype(np.promote_types(case.dtype, np.complex64))
        return sp.block_diag([rounded] * k, "csr")

    A, B = matrix(case.A), None if case.B is None else matrix(case.B)
    A = matrix_free(A) if case.is_operator else A
    options = {"damp": case.damp, "weights": case.weights}
    if case.weights is not None:
        options["weights"] = np.tile(case.weights, k)
    if case.call == "factor":
        F = lsops.pinv(A, method=case.method, constraints=B, **options)
        block = F.covariance(range(n))
        if case.is_large:
            block = F.covariance(pattern=sp.block_diag([np.ones((n, n))] * k))[:n, :n].toarray()
        block = turns[:, None] * block * turns.conj()
        return F.variances(), F._inner.undetermined, block, True
    b, constraints = np.tile(case.b, k).astype(case.dtype), None if B is None else (B, 0)
    if case.call == "covariance":
        chosen = range(min(n, 2) if case.is_large else n)
        values = lsops.covariance(A, b, columns=chosen, weights=options["weights"]).diagonal()
        return values.real, np.isnan(values), None, True
    if case.call != "lstsq":
        found = lsops.variances(A, method="random" if case.call == "sampled" else "auto", **options)
        return found.values, found.undetermined, None, found.exact
    if case.is_large and case.method in ITERATIONS:
        options["memory"] = 0
    fit = lsops.lstsq(A, b, method=case.method, constraints=constraints, se=True, **options)
    is_exact = not any("randomized" in step for step in fit.steps)
    return fit.se.astype(float) ** 2, fit.undetermined, None, is_exact


def first_rows(T, count):
    return np.arange(T.m) < count * (T.m > 2 * count)


def verdict(case):
    """Return "right", "flagged", "raised" or "wrong", and why."""
    covariance, undetermined, s2 = truth(case)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if case.dense_rows:
            patch.setattr(methods, "dense_rows", partial(first_rows, count=case.dense_rows))
        if case.is_large:
            patch.setattr(uncertainty, "_is_small", lambda core, count: False)
            patch.setattr(uncertainty, "_CHEAP_ENTRIES", 0)
        try:
            values, marks, block, is_exact = computed(case)
        except np.linalg.LinAlgError as error:
            return "raised", str(error)
    messages = [str(warning.message) for warning in caught]
    if any("not converge" in text or "errors are NaN" in text for text in messages):
        return "flagged", messages[0]
    expected = covariance.diagonal() * s2
    expected, undetermined = (np.resize(part, values.size) for part in (expected, undetermined))
    may_iterate = not is_exact or case.call == "covariance"
    if may_iterate and (marks > undetermined).any():  # light rows have passed for rounding
        return "flagged", messages[0]
    if (marks != undetermined).any():
        return "wrong", f"marked {marks.sum()}, not {undetermined.sum()}"
    if {"do not determine" in text for text in messages} != ({True} if marks.any() else set()):
        return "wrong", f"warned {messages}"
    # A constraint can fix an unknown. Its variance is then the rounding of its natural size.
    weights = np.ones(len(case.A)) if case.weights is None else case.weights
    natural = 1 / np.maximum(weights @ case.A**2 + case.damp**2, 1e-100)
    floor = np.where(covariance.diagonal() < 1e-100, natural, 0)
    scale = expected + np.resize(floor, values.size) * s2
    least = 1e4 * float(np.finfo(case.dtype).tiny)  # that the result's type can hold
    errors = abs(values - expected) / (scale + least)
    if case.call == "covariance":
        errors[undetermined] = 0
    if not is_exact:  # an iteration leaves these unknowns right only in norm
        errors[undetermined & (errors > 1.5)] = 0
    if not errors.max() <= (1e-3 if is_exact else 1.5):
        return "wrong", f"variance {errors.argmax()} is off by {errors.max():.1e}"
    roots = np.sqrt(covariance.diagonal() + floor + least)
    if block is not None and (abs(block - covariance) > 1e-3 * np.outer(roots, roots)).any():
        return "wrong", "covariance"
    return "right", ""


def test_constructed_problems():
    seeds = [*range(70), 100018, 100062, 100128, 100164, 100228, 100700, 200261, 201058]
    if not settings().derandomize:
        seeds = np.random.default_rng().integers(2**32, size=4000).tolist()
    verdicts = {seed: verdict(Case.draw(seed)) for seed in seeds}
    counts = Counter(outcome for outcome, _ in verdicts.values())
    assert not {seed: why for seed, (outcome, why) in verdicts.items() if outcome == "wrong"}
    assert counts["right"] > 0.85 * len(verdicts), counts
