import itertools
import os
import shutil
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import pytest

import pmor_parallel as pmor
from pmor_parallel.linalg.communicator import Communicator


def pytest_collection_modifyitems(items):
    """To save time, the cases of a parametrized test go in turn to the runs on 2 and on 3 ranks."""
    size, turns = Communicator().size, defaultdict(itertools.count)
    if os.environ.get("PMOR_TEST_SHARE") == "1" and size in (2, 3):
        counts = Counter(item.function for item in items)
        items[:] = [
            item
            for item in items
            if counts[item.function] < 3 or (next(turns[item.function]) + 1) // 2 % 2 == size % 2
        ]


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
