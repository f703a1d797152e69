import os
import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def two_ranks():
    """The words that start a program on two MPI ranks."""
    if not shutil.which("mpirun"):
        pytest.skip("needs Open MPI")
    launcher = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", "2"]
    program = Path(os.environ["FLEXPLORE_BIN"]) / "flexplore"
    command = [*launcher, program, "bench", "pendulum", "--seeds", "1", "--steps", "1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    if "built without MPI" in done.stderr:
        pytest.skip("built without MPI")
    return launcher
