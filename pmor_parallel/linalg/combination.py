"""Factorizations of Σ cᵢ Mᵢ, with real or complex coefficients, on one group of ranks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from pmor_parallel.linalg.direct import DirectSolver, NotDefiniteError
from pmor_parallel.linalg.layout import Layout
from pmor_parallel.linalg.packages import Structure


class CombinationSolver:
    """Solves with combinations of fixed real matrices. All calls are collective over the group.

    A complex combination is factorized as a real system of order 2n, with real and imaginary
    parts interleaved, so any build of PETSc can do it.
    """

    def __init__(
        self,
        layout: Layout,
        terms: Sequence[scipy.sparse.csr_matrix],
        symmetric: bool,
        requested: str,
        has_little_fill: bool,
    ) -> None:
        """`terms` are this rank's rows of each matrix."""
        self.layout, self.symmetric, self.requested = layout, symmetric, requested
        self._has_little_fill = has_little_fill
        self._pattern, self._values = _on_common_pattern(terms, layout)
        self._diagonal = self._pattern.indices == np.repeat(
            layout.rows, np.diff(self._pattern.indptr)
        )
        self._solvers: dict[tuple[Structure, bool], DirectSolver] = {}
        self._current: DirectSolver | None = None
        self._is_complex = False
        self._sign = 1.0
        self._definiteness: int | None = None
        #: The relative residual that will do. A factorization always solves to rounding.
        self.tolerance = 0.0

    @property
    def is_analysed(self) -> bool:
        return bool(self._solvers)

    @property
    def solver_names(self) -> set[str]:
        return {solver.name for solver in self._solvers.values()}

    @property
    def iterations(self) -> int:
        return 0

    def definiteness(self, insists: bool) -> int | None:
        """Of the last matrix: ±1 if definite with that sign, 0 if not, None if not known.

        Only a caller that `insists` gets a factorization made for the purpose.
        """
        return self._definiteness

    def factorize(self, coefficients: Sequence[complex]) -> None:
        weights = np.asarray(coefficients)
        self._is_complex = bool(np.iscomplexobj(weights) and weights.imag.any())
        self._sign, self._definiteness = 1.0, None
        values = weights.real @ self._values
        structure: Structure = "symmetric" if self.symmetric else "general"
        if self._is_complex:
            self._factorize(structure, self._embedded(values, weights.imag @ self._values))
        elif not self.symmetric and self._has_little_fill and self._is_dominant(values):
            self._factorize("dominant", self._with_values(values))
        elif not (self.symmetric and self._factorize_definite(values)):
            self._factorize(structure, self._with_values(values))

    def solve(self, right_sides: np.ndarray, transposed: bool = False) -> np.ndarray:
        """With the last combination or its transpose, which is not conjugated."""
        solver = self._current
        if solver is None:
            raise RuntimeError("solve was called before factorize")
        if self._is_complex:
            return self._solve_embedded(solver, right_sides, transposed)
        if np.iscomplexobj(right_sides):
            parts = self.solve(np.hstack([right_sides.real, right_sides.imag]), transposed)
            width = right_sides.shape[1]
            return parts[:, :width] + 1j * parts[:, width:]
        solution = solver.solve(right_sides, transposed)
        return solution if self._sign > 0 else np.negative(solution, out=solution)

    def destroy(self) -> None:
        for solver in self._solvers.values():
            solver.destroy()
        self._current = None

    def _is_dominant(self, values: np.ndarray) -> bool:
        row_sums = np.add.reduceat(abs(values), self._pattern.indptr[:-1]) if len(values) else 0.0
        return self.layout.comm.all(
            (2 * (1 + 1e-12) * abs(values[self._diagonal]) >= row_sums).all()
        )

    def _factorize_definite(self, values: np.ndarray) -> bool:
        """Try Cholesky if the diagonal allows it."""
        diagonal, comm = values[self._diagonal], self.layout.comm
        sign = int(comm.all((diagonal > 0).all())) - int(comm.all((diagonal < 0).all()))
        self._definiteness = 0
        if not sign:
            return False
        try:
            solver = self._factorize("definite", self._with_values(sign * values))
        except NotDefiniteError:
            return False
        self._sign = sign
        self._definiteness = sign if solver.detects_indefiniteness else None
        return True

    def _factorize(self, structure: Structure, rows: scipy.sparse.csr_matrix) -> DirectSolver:
        key = (structure, self._is_complex)
        if key not in self._solvers:
            comm = self.layout.comm
            self._solvers[key] = DirectSolver(comm, rows.shape[1], structure, self.requested)
        self._current = None
        self._solvers[key].factorize(rows)
        self._current = self._solvers[key]
        return self._current

    def _with_values(self, values: np.ndarray) -> scipy.sparse.csr_matrix:
        pattern = self._pattern
        return scipy.sparse.csr_matrix((values, pattern.indices, pattern.indptr), pattern.shape)

    def _embedded(self, real: np.ndarray, imaginary: np.ndarray) -> scipy.sparse.csr_matrix:
        """Each a + ib as [a −b; b a], or as [a b; b −a] on conjugated unknowns if symmetric."""
        flip = -1 if self.symmetric else 1
        blocks = np.stack([real, -flip * imaginary, imaginary, flip * real], axis=1)
        arrays = (blocks.reshape(-1, 2, 2), self._pattern.indices, self._pattern.indptr)
        shape = (2 * self.layout.local_size, 2 * self.layout.n)
        return scipy.sparse.bsr_matrix(arrays, shape=shape).tocsr()

    def _solve_embedded(
        self, solver: DirectSolver, right_sides: np.ndarray, transposed: bool
    ) -> np.ndarray:
        # The embedding's transpose is that of Kᴴ, and Kᵀ x = b means Kᴴ conj(x) = conj(b).
        adjoint = transposed and not self.symmetric
        given = np.asfortranarray(right_sides.conj() if adjoint else right_sides, dtype=complex)
        interleaved = solver.solve(given.T.view(np.float64).T, adjoint)
        solution = np.ascontiguousarray(interleaved.T).view(complex).T
        return solution.conj() if adjoint or self.symmetric else solution


def _on_common_pattern(
    terms: Sequence[scipy.sparse.csr_matrix], layout: Layout
) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    """The union of the patterns and the diagonal, and each term's values on it, a row a term."""
    pattern = scipy.sparse.eye(layout.local_size, layout.n, layout.rows.start, format="csr")
    pattern, marks = pattern.astype(bool), []
    for term in terms:
        term.sum_duplicates()
        places = np.ones(term.nnz, bool), term.indices, term.indptr
        marks.append(scipy.sparse.csr_matrix(places, term.shape))
        pattern = pattern + marks[-1]
    values = np.zeros((len(terms), pattern.nnz))
    for row, term, own in zip(values, terms, marks, strict=True):
        is_whole = term.nnz == pattern.nnz
        row[slice(None) if is_whole else (pattern.astype(np.int8) + own).data == 2] = term.data
    return pattern, values
