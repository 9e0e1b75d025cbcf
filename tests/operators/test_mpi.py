import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_under_mpiexec(ranks):
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    if (mpiexec := shutil.which("mpiexec", path=places)) is None and not os.environ.get("CI"):
        pytest.skip("needs mpiexec")
    job = Path(__file__).with_name("mpi_job.py")
    command = [mpiexec, "-n", str(ranks), sys.executable, "-m", "mpi4py", job]
    env = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(command, capture_output=True, text=True, timeout=400, env=env)
    assert (done.returncode, done.stdout.count("finished")) == (0, ranks), done.stderr
