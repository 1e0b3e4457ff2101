import pytest

import pmor_parallel as pmor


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
