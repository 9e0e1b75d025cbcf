import os
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg  # noqa: F401 - loads the BLAS that is limited below
import scipy.sparse as sp
import threadpoolctl
from hypothesis import HealthCheck, settings

PROBLEMS = Path(os.environ.get("LSOPS_PROBLEMS", Path(__file__).parents[2] / "shared/problems"))


if "PYTEST_XDIST_WORKER" in os.environ:  # idle BLAS threads would spin on the other workers' cores
    threadpoolctl.threadpool_limits(1, "blas")

# `--hypothesis-profile=fuzz` draws fresh problems, and many more.
_lenient = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("seeded", derandomize=True, max_examples=60, **_lenient)
settings.register_profile("fuzz", derandomize=False, max_examples=500, **_lenient)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(2024)


@pytest.fixture
def eager_threads(monkeypatch):
    """Let problems that are small enough to test go to several threads."""
    monkeypatch.setattr("lsops._sparse.products._ENTRIES_PER_THREAD", 20_000)
    monkeypatch.setattr("lsops._factor.schedule._FLOPS_PER_THREAD", 1e7)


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
