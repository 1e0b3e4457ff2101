"""Whether a symmetric matrix is definite. Every call is collective."""

from __future__ import annotations

import numpy as np

from pmor_parallel.core.errors import SingularMatrixError
from pmor_parallel.linalg.dense import SquareMatrix
from pmor_parallel.linalg.lifetime import destroying
from pmor_parallel.linalg.shifted import GroupedSolver, SolveSettings
from pmor_parallel.linalg.sparse import SparseMatrix

# With the diagonal scaled to 1, eigenvalues this near to zero count as zero.
_ZERO = 1e-13


def definiteness(matrix: SquareMatrix, settings: SolveSettings) -> str | None:
    """In words. None if the matrix is not symmetric, or no solver reports on a Cholesky factor."""
    if not matrix.is_symmetric:
        return None
    comm, diagonal = matrix.layout.comm, matrix.diagonal()
    is_empty = matrix.row_sizes() == 0
    sign = next((s for s in (1, -1) if comm.all(((s * diagonal > 0) | is_empty).all())), 0)
    if not sign:
        return "indefinite"
    name = "positive" if sign > 0 else "negative"
    if matrix.is_diagonal:
        return f"{name} definite" if comm.all(not is_empty.any()) else f"{name} semidefinite"
    unit = 1 / np.sqrt(np.where(is_empty, 1.0, abs(diagonal)))
    with (
        destroying(SparseMatrix(matrix.layout, matrix.local_rows())) as sparse,
        destroying(sparse.scaled(unit, unit)) as scaled,
        destroying(SparseMatrix.identity(matrix.layout)) as identity,
        destroying(
            GroupedSolver([scaled, identity], SolveSettings("auto", settings.group_size))
        ) as solver,
    ):
        for shift, kind in ((-_ZERO, "definite"), (1e3 * _ZERO, "semidefinite")):
            try:
                solver.factorize([(sign, shift)])
            except SingularMatrixError:
                continue
            if (found := solver.definiteness()) is None:
                return None
            if found == 1:
                return f"{name} {kind}"
    return "indefinite"
