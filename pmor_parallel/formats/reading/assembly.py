"""From chosen entries to matrices that fit together as E x' = A x + B u, y = C x + D u."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from pmor_parallel.core.errors import InputError
from pmor_parallel.core.rows import RowSource, transpose
from pmor_parallel.formats.reading.entries import Entry, Notes
from pmor_parallel.formats.reading.names import MANIFEST_ADVICE, Selection, second_order_error
from pmor_parallel.formats.reading.validation import as_csr, checked, require_finite

if TYPE_CHECKING:
    from pmor_parallel.formats.reading.entries import Matrix

# Up to this size a declared dimension is harmless. Above it, the data must bear it out.
TRUSTED_DIMENSION = 10**6


def assemble(selection: Selection, notes: Notes) -> dict[str, Matrix]:
    """Load, orient and check the matrices. Sizes come first: converting allocates by them."""
    labels = {role: entry.label for role, entry in selection.matrices.items()}
    found = {role: _load(entry, notes) for role, entry in selection.matrices.items()}
    A = found["A"] = _two_dimensional(found["A"], (1, -1))
    n = A.shape[0]
    if A.shape != (n, n):
        raise InputError(f"{labels['A']}: A must be square, but is {_size(A)}. Check the export.")
    for role in "CDE":
        if role in found and 0 in found[role].shape and (n or role != "C"):
            del found[role]
    _check_rivals(selection, n, found, notes)
    found["B"] = _oriented("B", _two_dimensional(found["B"], (-1, 1)), n, labels, notes)
    if "C" in found:
        found["C"] = _oriented("C", _two_dimensional(found["C"], (1, -1)), n, labels, notes)
    else:
        found["C"], labels["C"] = transpose(found["B"]), labels["B"]
        notes.append("there is no C, so C = B^T was used")
    _check_plausible(found, labels)
    if "E" in found:
        found["E"] = _fitted_mass(_two_dimensional(found["E"], (1, -1)), n, labels, notes)
    if "D" in found:
        shape = found["C"].shape[0], found["B"].shape[1]
        found["D"] = _fitted_feedthrough(found["D"], shape, labels, notes)
    return {
        role: _finished(role, labels[role], found[role], notes)
        for role in "ABCDE"
        if found.get(role) is not None
    }


def stated_time_step(entries: list[Entry], notes: Notes) -> float | None:
    """The time step that variables named dt or Ts agree on."""
    steps = {}
    for entry in entries:
        value = _load(entry, notes)
        if 0 in value.shape:
            continue
        if math.prod(value.shape) != 1:
            raise InputError(
                f"{entry.label}: a time step must be one number. If this is something else, "
                f"rename it. {MANIFEST_ADVICE}"
            )
        step = steps[entry.label] = time_step(entry.label, _scalar(value), notes)
        if step:
            source = entry.variable or entry.path.name
            notes.append(f"the model is taken as discrete in time, since {source} is not 0")
    if len(set(steps.values())) > 1:
        raise InputError(f"{' and '.join(steps)} give different time steps. Keep only one.")
    return next(iter(steps.values()), None)


def time_step(where: str, value: float, notes: Notes) -> float:
    if value == -1:
        notes.append("a time step of -1 means discrete time with an unspecified step; dt = 1")
        return 1.0
    if not 0 <= value < math.inf:
        raise InputError(
            f"{where}: the time step is {value}. Use 0 for continuous time, "
            "or the positive sampling time."
        )
    return value


def _load(entry: Entry, notes: Notes) -> Any:
    return checked(entry.label, entry.load(notes))


def _size(matrix: Any) -> str:
    return " x ".join(map(str, matrix.shape))


def _two_dimensional(matrix: Any, vector_shape: tuple[int, int]) -> Any:
    return matrix if len(matrix.shape) == 2 else matrix.reshape(vector_shape)


def _scalar(matrix: Any) -> float:
    if isinstance(matrix, RowSource):
        matrix = matrix.rows(0, 1)
    return float(matrix.sum())


def _check_rivals(selection: Selection, n: int, found: dict[str, Any], notes: Notes) -> None:
    """Refuse to fall back on E = I or C = Bᵀ while an unused matrix could be the real one."""
    square = {}
    for role, entry in selection.rivals:
        try:
            shape = entry.load([]).shape
        except InputError:
            shape = ()
        if shape == (n, n):
            square[role] = entry
        if role == "C" and n in shape:
            raise InputError(f"{entry.label}: may or may not be the model's C. {MANIFEST_ADVICE}")
        notes.append(f"{entry.variable or entry.path.name} was not used")
    if "M" in square and "K" in square:
        names = "M and K have the size of A; if they are not part of it, use a manifest"
        raise second_order_error(square["M"].path, names)
    mass = square.get("E") or square.get("M")
    if mass and "E" not in found:
        raise InputError(
            f"{mass.label}: may be the mass matrix E, or E may be the identity. {MANIFEST_ADVICE}"
        )


def _oriented(role: str, matrix: Any, n: int, labels: dict[str, str], notes: Notes) -> Any:
    axis, what = (0, "rows") if role == "B" else (1, "columns")
    if n not in matrix.shape:
        raise InputError(
            f"{labels[role]}: wrong size: {role} is {_size(matrix)}, but needs {n} {what} since A "
            f"({labels['A']}) is {n} x {n}. Check that they come from the same model."
        )
    if n and 0 in matrix.shape:
        raise InputError(f"{labels[role]}: {role} is empty. A model needs at least one input.")
    if matrix.shape[axis] == n:
        return matrix
    notes.append(f"{role} is stored as {_size(matrix)}, and was transposed")
    return transpose(matrix)


def _check_plausible(found: dict[str, Any], labels: dict[str, str]) -> None:
    n = found["A"].shape[0]
    pencil = [found[role] for role in "AE" if role in found]
    if n > TRUSTED_DIMENSION and not any(isinstance(matrix, RowSource) for matrix in pencil):
        stored = sum(matrix.size for matrix in pencil)
        if stored < n // 2:
            raise InputError(
                f"{labels['A']}: declares {n} states but has only {stored} entries, so most "
                "states have no equation. Check the declared size."
            )
    for role, axis, what in (("B", 1, "inputs"), ("C", 0, "outputs")):
        if (count := found[role].shape[axis]) > max(n, TRUSTED_DIMENSION):
            raise InputError(
                f"{labels[role]}: declares {count} {what} for {n} states. Check the declared size."
            )


def _fitted_mass(E: Any, n: int, labels: dict[str, str], notes: Notes) -> Any:
    if E.shape == (n, n):
        return E
    if E.shape == (1, 1) and n and (scale := _scalar(E)):
        notes.append(f"E is the scalar {scale:g}, and was taken as that times the identity")
        return None if scale == 1 else scale * scipy.sparse.identity(n, format="csr")
    raise InputError(
        f"{labels['E']}: wrong size: E is {_size(E)}, but A ({labels['A']}) is {n} x {n}. "
        "Check that they come from the same model."
    )


def _fitted_feedthrough(
    D: Any, shape: tuple[int, int], labels: dict[str, str], notes: Notes
) -> Any:
    D = _two_dimensional(D, (-1, 1) if shape[1] == 1 else (1, -1))
    if D.shape == shape:
        return D
    if D.shape == (1, 1) and _scalar(D) == 0:
        return None
    if D.shape == shape[::-1]:
        notes.append(f"D is stored as {_size(D)}, and was transposed")
        return transpose(D)
    raise InputError(
        f"{labels['D']}: wrong size: D is {_size(D)}, but C ({labels['C']}) and B ({labels['B']}) "
        f"make it {shape[0]} x {shape[1]}. D is the feedthrough in y = C x + D u; save it at that "
        "size, or leave it out."
    )


def _finished(role: str, where: str, matrix: Any, notes: Notes) -> Matrix:
    if isinstance(matrix, np.ndarray):
        require_finite(where, matrix)
    elif scipy.sparse.issparse(matrix):
        stored, is_list = matrix.nnz, matrix.format == "coo"
        matrix = as_csr(where, matrix)
        if is_list and matrix.nnz < stored:
            notes.append(f"{role} has repeated entries, which were summed")
    return matrix
