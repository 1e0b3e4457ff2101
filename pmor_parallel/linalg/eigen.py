"""Invariant subspaces of large operators, by SLEPc's Krylov-Schur method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pmor_parallel.linalg.layout import Layout
from pmor_parallel.linalg.orthogonal import orthonormal
from pmor_parallel.linalg.stack import PETSc, slepc
from pmor_parallel.linalg.tall import Tall

_TOLERANCE = 1e-13
_RESTARTS = 100


def dominant_subspace(
    operator: Callable[[Tall], Tall], layout: Layout, count: int, seed: int = 0
) -> Tall:
    """A real orthonormal basis for the eigenvalues of largest size. Collective.

    It has `count` columns or a few more, or fewer if the rest did not converge.
    """
    if layout.n <= max(2 * count, 20):  # the Krylov space would be the whole space
        return Tall.from_whole(layout, np.eye(layout.n))
    SLEPc, shell = slepc(), _Shell(operator, layout)
    size = (layout.local_size, layout.n)
    matrix = PETSc.Mat().createPython((size, size), shell, comm=layout.comm.mpi)
    matrix.setUp()
    start = matrix.createVecRight()
    start.array[:] = operator(Tall.random(layout, 1, seed)).local[:, 0]
    solver = SLEPc.EPS().create(layout.comm.mpi)
    solver.setOperators(matrix)
    solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
    solver.setDimensions(count, min(layout.n, 2 * count + 15))
    solver.setTolerances(_TOLERANCE, _RESTARTS)
    solver.setInitialSpace(start)
    solver.setOptionsPrefix("pmor_")
    solver.setFromOptions()
    try:
        solver.solve()
    except PETSc.Error as error:
        raise shell.error or error from None
    vectors = solver.getInvariantSubspace() if solver.getConverged() else []
    basis = np.array([vector.array_r for vector in vectors]).reshape(len(vectors), size[0]).T
    for resource in (*vectors, solver, start, matrix):
        resource.destroy()
    return orthonormal(Tall(layout, basis).split_complex(), tolerance=1e-6)


class _Shell:
    """A Python function as a PETSc matrix."""

    def __init__(self, operator: Callable[[Tall], Tall], layout: Layout) -> None:
        self._operator, self._layout = operator, layout
        #: What the function raised; PETSc passes on only a code.
        self.error: Exception | None = None

    def mult(self, _: Any, given: Any, result: Any) -> None:
        X = Tall(self._layout, given.array_r[:, None].copy())
        try:
            product = self._operator(X.split_complex())
        except Exception as error:
            self.error = error
            raise
        result.array[:] = (product.join_complex() if X.is_complex else product).local[:, 0]
