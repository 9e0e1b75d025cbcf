import os
import signal
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg  # noqa: F401 - loads the BLAS that is limited below
import scipy.sparse as sp
import threadpoolctl
from hypothesis import HealthCheck, settings

from lsops._lstsq import planned
from lsops._optimize.bounds.steps import Tally
from lsops._plan.plan import describe

PROBLEMS = Path(os.environ.get("LSOPS_PROBLEMS", Path(__file__).parents[2] / "shared/problems"))


if "PYTEST_XDIST_WORKER" in os.environ:  # idle BLAS threads would spin on the other workers' cores
    threadpoolctl.threadpool_limits(1, "blas")

# `--hypothesis-profile=fuzz` draws fresh problems, and many more.
_lenient = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("seeded", derandomize=True, max_examples=60, **_lenient)
settings.register_profile("fuzz", derandomize=False, max_examples=500, **_lenient)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_raises():
    """Install Python's handler, which a job that is started in the background lacks."""
    with suppress(ValueError):  # in a thread other than the main one
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def rng():
    return np.random.default_rng(2024)


@pytest.fixture
def eager_threads(monkeypatch):
    """Let problems that are small enough to test go to several threads."""
    monkeypatch.setattr("lsops._sparse.products._ENTRIES_PER_THREAD", 20_000)
    monkeypatch.setattr("lsops._factor.schedule._FLOPS_PER_THREAD", 1e7)


@pytest.fixture
def taken(monkeypatch):
    """The plans that `lstsq` starts, in order."""
    plans, solver_for = [], planned.solver_for

    def recording(problem, settings, plan, *rest):
        plans.append(describe(plan))
        return solver_for(problem, settings, plan, *rest)

    monkeypatch.setattr(planned, "solver_for", recording)
    return plans


@pytest.fixture
def changes(monkeypatch):
    """A list that grows by one at each change of the active set."""
    seen, step = [], Tally.step
    monkeypatch.setattr(Tally, "step", lambda tally, x: (seen.append(x), step(tally, x)))
    return seen


@pytest.fixture
def stored():
    """Load a stored problem as a dict with A, b, x and rank or se; skip if there is none."""

    def load(name):
        if not (path := PROBLEMS / f"{name}.npz").exists():
            pytest.skip("set LSOPS_PROBLEMS to the directory of stored problems")
        with np.load(path) as archive:
            fields = dict(archive)
        if "A" not in fields:
            arrays = fields["data"], fields["indices"], fields["indptr"]
            fields["A"] = sp.csr_array(arrays, tuple(fields["shape"]))
        return fields

    return load
