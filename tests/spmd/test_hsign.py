"""Hierarchical arithmetic, and the sign iteration in it."""

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI

import pmor_parallel as pmor
from pmor_parallel.linalg.clusters import Cluster
from pmor_parallel.linalg.communicator import Communicator
from pmor_parallel.linalg.hodlr import Hodlr
from pmor_parallel.linalg.layout import Layout
from tests.reference import dense_hsv, reference_hsv, unstable_model

SIZE = MPI.COMM_WORLD.size


def test_the_arithmetic_agrees_with_numpy():
    n, comm = 301, Communicator()
    layout, x = Layout(comm, n), np.linspace(0, 1, n)
    gaps = x[:, None] - x
    M, N = 1 / (0.01 + abs(gaps) + gaps / 2), np.cos(3 * gaps + x) + 9 * np.eye(n)
    tree = Cluster.over(layout)
    first, second = (Hodlr.from_rows(tree, X[layout.own]) for X in (M, N))
    result = first.inverse().times(second).combined(2.0, second, -0.5)
    exact, identity = 2 * np.linalg.solve(M, N) - N / 2, np.eye(n)[layout.own]
    assert abs(result.multiply(identity) - exact[layout.own]).max() < 1e-8
    assert abs(result.multiply(identity, True) - exact.T[layout.own]).max() < 1e-8
    assert result.rank < 40
    tree.destroy()


def test_fractional_diffusion_agrees_with_the_dense_iteration():
    with pmor.load(f"example:fractional,n={2048 if SIZE == 1 else 300}") as system:
        own, dense = (pmor.reduce(system, order=8, solver=name) for name in ("hsign", "sign"))
    assert (own.solver, own.bound_kind) == ("hsign", "estimate")
    assert abs(own.hsv[:8] - dense.hsv[:8]).max() < 1e-8 * dense.hsv[0]


def test_a_function_of_the_indices_is_never_stored(monkeypatch):
    n, asked = 1500, []

    def entries(i, j):
        asked.append(np.broadcast(i, j).size)
        return 1 / (1 + abs(i - j) + 0.3 * (i - j)) ** 2 - 4.0 * (i == j)

    ports = {
        "B": np.cos(np.arange(n) / 99),
        "C": np.ones(n),
        "E": scipy.sparse.diags(np.linspace(1, 9, n)),
    }
    with pmor.LTISystem(entries, **ports) as system:
        stored = pmor.reduce(system, order=4, solver="sign")
    monkeypatch.setattr("pmor_parallel.systems.given.LARGEST_STORED", 100)
    asked.clear()
    with pmor.LTISystem(entries, **ports) as system:
        result = pmor.reduce(system, order=4)
        with pytest.raises(pmor.InputError, match="never stored"):
            pmor.reduce(system, "irka", order=2, solver="adi")
    assert sum(asked) < n * n / 3
    assert result.solver == "hsign"
    assert np.allclose(result.hsv[:4], stored.hsv[:4], rtol=1e-6)
    with pytest.raises(pmor.InputError, match="not of low rank"):
        pmor.LTISystem(lambda i, j: np.sin(1.0 * i * j), np.ones(1200), np.ones(1200))


def test_the_rails_published_values(models):
    with pmor.load(models / "rail_1357.mat") as system:
        result = pmor.reduce(system, order=40, solver="hsign")
    assert np.allclose(result.hsv[:40], reference_hsv(models, "rail_1357")[:40], rtol=1e-5, atol=0)


def test_a_nonsymmetric_model_in_a_scrambled_order():
    n, order = 200, np.random.default_rng(0).permutation(200)
    A, E = (
        scipy.sparse.diags(stencil, [-1, 0, 1], (n, n), "csr")[order][:, order]
        for stencil in ([1.1, -2.0, 0.9], [0.2, 1.0, 0.1])
    )
    model = {"A": A, "E": E, "B": np.ones((n, 1)), "C": np.linspace(0, 1, n)[None, order]}
    with pmor.LTISystem(**model) as system:
        result = pmor.reduce(system, order=4, solver="hsign")
    assert np.allclose(result.hsv[:4], dense_hsv(model)[:4], rtol=1e-6)
    assert max(result.details["convergence"]["block_ranks"]) < 40


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (unstable_model(0), "unstable"),
        ({"A": np.eye(4, k=1), "B": [1] * 4, "C": [1] * 4}, "singular"),
    ],
)
def test_a_model_that_is_not_stable_is_refused(model, words):
    with pmor.LTISystem(**model) as system, pytest.raises(pmor.NumericalError, match=words):
        pmor.reduce(system, order=2, solver="hsign")
