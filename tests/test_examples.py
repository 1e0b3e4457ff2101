import numpy as np
import pytest

from pmor_parallel.examples.grids import Stencil
from tests.reference import example


@pytest.mark.parametrize("name, dimension", [("heat2d", 2), ("heat3d", 3)])
def test_heat_has_the_laplacians_slowest_pole(name, dimension):
    slowest = np.linalg.eigvalsh(example(f"{name},grid=7")["A"].toarray()).max()
    assert slowest == pytest.approx(-dimension * 4 * 8**2 * np.sin(np.pi / 16) ** 2)


def test_convection_is_100_along_x_and_10_along_y():
    y, x = np.mgrid[1:10, 1:10] / 10
    A = example("convdiff2d,grid=9")["A"]
    for field, expected in [(x, -100), (y, -10), (x * x, 2 - 200 * x)]:
        rate = (A @ field.ravel()).reshape(9, 9) - expected
        np.testing.assert_allclose(rate[1:-1, 1:-1], 0, atol=1e-10)


def test_rows_can_be_made_range_by_range():
    stencil = Stencil(4, (100.0, 10.0, 0.0))
    assert (stencil.rows(0, 64)[13:40] != stencil.rows(13, 40)).nnz == 0


def test_patches_are_separate_and_outputs_are_means():
    model = example("heat3d,grid=12,inputs=3,outputs=5")
    covered = (model["B"] > 0).sum(axis=1) + (model["C"] > 0).sum(axis=0)
    assert covered.max() == 1 and model["B"].any(axis=0).all()
    np.testing.assert_allclose(model["C"].sum(axis=1), np.ones(5))
