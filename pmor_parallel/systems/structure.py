"""What kind of pencil a system has. Every call is collective."""

from __future__ import annotations

from pmor_parallel.core.errors import InputError, SingularMatrixError
from pmor_parallel.linalg.lifetime import destroying
from pmor_parallel.linalg.shifted import GroupedSolver, Sides, SolveSettings
from pmor_parallel.linalg.sparse import SparseMatrix
from pmor_parallel.linalg.tall import Tall

# An equilibrated E that a solve amplifies this much is singular to working precision.
_SINGULAR_GROWTH = 1e14


def refuse_empty_mass_rows(E: SparseMatrix) -> None:
    """The usual sign of algebraic equations, which costs nothing to look for."""
    if empty := E.empty_rows():
        raise _singular_mass(f"{empty} of its rows are zero")


def mass_is_definite(E: SparseMatrix, settings: SolveSettings) -> bool:
    """Whether an equilibrated E is positive definite. Refuses a singular one.

    It takes a factorization, unless E is diagonal.
    """
    if E.is_diagonal:
        return E.layout.comm.all((E.diagonal() > 0).all())
    probe = Tall.random(E.layout, 1)
    with destroying(GroupedSolver([E], settings)) as solver:
        try:
            solver.factorize([(1.0,)])
            image = solver.solve([Sides(probe, probe.columns(slice(0)))])[0].right
        except SingularMatrixError as error:
            raise _singular_mass(str(error)) from error
        if image.norm() > _SINGULAR_GROWTH * probe.norm():
            raise _singular_mass("its columns are dependent to working precision")
        return solver.definiteness() == 1


def _singular_mass(evidence: str) -> InputError:
    return InputError(
        f"E is singular ({evidence}), so the model has algebraic equations. "
        "Balanced truncation needs a regular E: eliminate them first."
    )
