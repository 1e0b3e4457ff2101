"""Whether a model is passive by its very form, as circuits are. Every call is collective."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from pmor_parallel.core.errors import SingularMatrixError
from pmor_parallel.linalg.layout import Layout
from pmor_parallel.linalg.lifetime import destroying
from pmor_parallel.linalg.shifted import GroupedSolver, SolveSettings
from pmor_parallel.linalg.sparse import SparseMatrix
from pmor_parallel.systems.lti import StateSpace

# What is added to a unit diagonal, so that a semidefinite matrix has a Cholesky factor.
_SLACK = 1e-10
# Entries of A + Aᵀ that are under this share of those they came from are rounding.
_ROUNDING = 1e-14


def has_passive_structure(system: StateSpace, settings: SolveSettings | None = None) -> bool:
    """Whether E = Eᵀ ≥ 0, A + Aᵀ ≤ 0, C = Bᵀ and D + Dᵀ ≥ 0, in continuous time.

    False also where that takes a Cholesky factorization and no solver reports on one.
    """
    B, Ct, layout = system.B.local, system.Ct.local, system.layout
    if system.dt or B.shape != Ct.shape or not system.comm.all(np.allclose(B, Ct, _ROUNDING, 0)):
        return False
    lowest = np.linalg.eigvalsh(system.D + system.D.T).min(initial=0.0)
    if not (system.comm.all(lowest >= -_ROUNDING * abs(system.D).sum()) and system.E.is_symmetric):
        return False
    rows = system.A.local_rows()
    parts = system.comm.exchange([rows[:, part.start : part.stop] for part in layout.ranges])
    losses = -(rows + scipy.sparse.vstack(parts).T.tocsr())
    losses = losses.multiply(abs(losses) > _ROUNDING * abs(rows)).tocsr()
    grouping = SolveSettings(group_size=settings.group_size if settings else None)
    return all(_is_semidefinite(layout, M, grouping) for M in (system.E.local_rows(), losses))


def _is_semidefinite(
    layout: Layout, rows: scipy.sparse.csr_matrix, settings: SolveSettings
) -> bool:
    """Of a symmetric matrix: by Gershgorin's discs if they suffice, and otherwise by Cholesky."""
    rows.sort_indices()
    sizes = abs(rows) @ np.ones(layout.n)
    with destroying(SparseMatrix(layout, rows)) as matrix:
        diagonal = matrix.diagonal()
        if not layout.comm.all(((diagonal > 0) | (sizes == 0)).all()):
            return False
        if layout.comm.all((sizes <= (2 + _SLACK) * diagonal).all()):
            return True
        unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        with (
            destroying(matrix.scaled(unit, unit)) as scaled,
            destroying(SparseMatrix.identity(layout)) as identity,
            destroying(GroupedSolver([scaled, identity], settings)) as solver,
        ):
            try:
                solver.factorize([(1.0, _SLACK)])
            except SingularMatrixError:
                return False
            return solver.definiteness() == 1
