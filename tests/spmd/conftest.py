import shutil
import tempfile
from pathlib import Path

import pytest

import pmor_parallel as pmor
from pmor_parallel.linalg.communicator import Communicator


@pytest.fixture
def folder():
    """The same on every rank."""
    comm = Communicator()
    path = Path(comm.on_root(tempfile.mkdtemp))
    yield path
    comm.sum(0)  # another rank may still be reading
    comm.on_root(shutil.rmtree, path)


@pytest.fixture(params=["adi", "sign"])
def solver(request):
    return request.param


@pytest.fixture
def reduce(solver):
    """Balanced truncation of a dictionary of matrices, by each solver in turn."""

    def run(model, **options):
        with pmor.LTISystem(**model) as system:
            return pmor.balanced_truncation(system, solver=solver, **options)

    return run
