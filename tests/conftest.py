"""Tests in `spmd/` run inside mpiexec, started by `test_on_ranks.py`. The rest never start MPI."""

import os
from pathlib import Path

import pytest

from pmor_parallel.core.launcher_environment import under_launcher
from tests.launch_support import CHECKOUT
from tests.slurm_support import slurm  # noqa: F401

collect_ignore = [] if under_launcher() else ["spmd"]


@pytest.fixture(scope="session")
def models():
    folder = Path(os.environ.get("PMOR_MODELS", CHECKOUT.parent / "shared" / "models"))
    if not folder.is_dir():
        outcome = pytest.fail if os.environ.get("CI") else pytest.skip
        outcome(f"the benchmark models are not in {folder}; set PMOR_MODELS")
    return folder.resolve()
