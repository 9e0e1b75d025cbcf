"""Every route of `lstsq` against answers in 500 digits, across units, ranks and precisions."""

import warnings
from collections import Counter
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pytest
from constructed import constructed
from helpers import matrix_free

import lsops

FACTORS = [{"method": name} for name in ("cholesky", "qr", "lu", "augmented", "truncated qr")]
ITERATIONS = [{"method": name} for name in ("lsqr", "lsmr", "cgls")] + [{"M": "diagonal"}]
BUILDERS = ["ssor", "ichol", "iqr", "schur", "block_jacobi", "cholesky", "qr", "lu", "sketch"]
#: Routes, by the form of A. "large" is the planner's, with no factorization ever a trifle.
ROUTES = {
    "dense": [{}],
    "sparse": [{}] * 8 + FACTORS + ITERATIONS + [{"M": name} for name in BUILDERS],
    "large": [{}, {}, {"memory": 1}, {"left": "diagonal"}],
    "operator": [{}, {}, {"memory": 1}, *ITERATIONS, {"M": "nystrom"}],
}
FORMS = ["dense", "sparse", "sparse", "sparse", "sparse", "large", "large", "operator"]
HONEST = "right", "flagged", "beyond rounding", "referred to qr", "rank within rounding"


def solved(seed):
    """Return a problem, its route, and the result."""
    problem, rng = constructed(seed), np.random.default_rng([seed, 1])
    A, b, options = problem.arguments()
    form = FORMS[rng.integers(len(FORMS))]
    route = ROUTES[form][rng.integers(len(ROUTES[form]))]
    if form == "operator" and problem.has_faint_rows:  # which only entries tell from rounding
        form = "large"
    if "left" in route and "constraints" in options:
        route = {}
    if route.get("M") == "sketch" and A.shape[1] > 500:  # whose factor is dense
        route = {}
    if rng.random() < 0.1:  # a start must leave no trace
        options["x0"] = rng.normal(size=A.shape[1]) / problem.units
    if form == "dense" and A.shape[1] < 200:
        A = A.toarray()
    with ExitStack() as stack:
        stack.enter_context(
            warnings.catch_warnings(action="ignore", category=lsops.ConvergenceWarning)
        )
        if form in ("large", "operator"):
            stack.enter_context(mock.patch("lsops._plan.constants.Price.TRIFLE", 0.0))
            stack.enter_context(mock.patch("lsops._plan.planner.suits_lapack", lambda _: False))
        try:
            result = lsops.lstsq(matrix_free(A) if form == "operator" else A, b, **options, **route)
        except np.linalg.LinAlgError as error:
            if route.get("method") not in ("cholesky", "augmented") or "'qr'" not in str(error):
                raise
            result = None
    return problem, (form, route), result


def verdict(problem, result):
    if result is None:
        return "referred to qr"
    fit, null, miss = problem.errors(result.x)
    is_single = result.x.dtype == np.float32
    if miss > (1e-5 if is_single else 1e-9):
        return "broken constraint" if result.converged else "flagged and broken"
    if not result.converged:
        return "flagged" if problem.rounding < (1e-6 if is_single else 1e-10) else "beyond rounding"
    if not fit <= (1e-5 if is_single else 1e-8):
        # No product with A can tell such a singular value from zero. A factorization can.
        is_blind = problem.is_nearly_lower and result.plan.method in ("lsqr", "lsmr", "cgls")
        return "rank within rounding" if is_blind else "wrong fit"
    if problem.is_clear and problem.promises_least_norm and not null <= 1e-4:
        return "not the least norm"
    ranks = range(problem.rank, len(result.x) + 1) if problem.damp else [problem.rank]
    is_counted = result.rank is not None and problem.is_clear and "truncated" not in result.method
    return "right" if not is_counted or result.rank in ranks else "wrong rank"


@pytest.mark.parametrize("part", range(4))
def test_no_route_is_quietly_wrong(part, pytestconfig):
    count = 5000 if pytestconfig.getoption("hypothesis_profile") == "fuzz" else 60
    verdicts = {}
    for seed in range(part * count, (part + 1) * count):
        problem, _, result = solved(seed)
        verdicts[seed] = verdict(problem, result)
    counts = Counter(verdicts.values())
    assert not {seed: word for seed, word in verdicts.items() if word not in HONEST}, counts
    assert counts["right"] > 0.8 * count, counts


RARE = (
    *(3437, 3983, 5375, 6246, 6448, 8568, 8836, 9622, 11220, 24126, 26202, 28271, 40192, 41802),
    *(42685, 61346, 61628, 62344, 82030, 82246, 82635, 82677, 83025, 83091, 83420, 100039, 102835),
    *(106733, 108691, 110258, 110438, 111134, 123332, 126229),
)


@pytest.mark.parametrize("seed", RARE)
def test_rare_paths(seed):
    """Each of these is the one problem in thousands that needs some safeguard."""
    problem, _, result = solved(seed)
    assert verdict(problem, result) in HONEST
