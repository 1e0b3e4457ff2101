"""Solves with many combinations of the same matrices, a combination to each group of ranks."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmor_parallel.core.errors import InputError
from pmor_parallel.core.options import LINEAR_SOLVERS, Options
from pmor_parallel.linalg import fill, memory, packages
from pmor_parallel.linalg.combination import CombinationSolver
from pmor_parallel.linalg.communicator import Communicator
from pmor_parallel.linalg.dense import SquareMatrix
from pmor_parallel.linalg.groups import RankGroups
from pmor_parallel.linalg.petsc_options import petsc_option
from pmor_parallel.linalg.tall import Tall

# Shifts taken together must be well apart, and a spectrum has room for about this many.
MOST_GROUPS = 8
# A factor may take this share of a rank's memory; the Gramian factors need the rest.
_MEMORY_SHARE = 0.5
# Up to this many entries a row of the factor, dense kernels do not pay.
_LITTLE_FILL = 36


@dataclass(frozen=True)
class SolveSettings:
    """The direct solver and the ranks that share one factorization; None chooses by memory."""

    linear_solver: str = "auto"
    group_size: int | None = None

    @classmethod
    def of(cls, options: Options) -> SolveSettings:
        return cls(options.linear_solver, options.group_size)


class Sides(NamedTuple):
    """Columns for a matrix and for its transpose. Either may have no columns."""

    right: Tall
    left: Tall


class GroupedSolver:
    """Each group of ranks factorizes its own Σ cᵢ Mᵢ. All calls are collective over all ranks.

    Right-hand sides and solutions are spread over all ranks; a group sees them only in passing.
    """

    def __init__(self, terms: Sequence[SquareMatrix], settings: SolveSettings) -> None:
        self.layout = terms[0].layout
        self.symmetric = all([term.is_symmetric for term in terms])
        requested = _requested_solver(settings)
        self._entries = fill.factor_entries(terms, fill.mesh_dimension(terms))
        self.groups = group_count(self.layout.comm, self._entries, self.symmetric, settings)
        largest_group = -(-self.layout.comm.size // self.groups)
        packages.choose_solver(requested, "definite", largest_group)
        self._ranks = RankGroups(self.layout, self.groups)
        rows = [self._ranks.copy_rows(term.local_rows()) for term in terms]
        little_fill = self._entries < _LITTLE_FILL * self.layout.n
        self._solver = CombinationSolver(
            self._ranks.inner, rows, self.symmetric, requested, little_fill
        )
        self._is_complex: list[bool] = []
        self._counts = {"factorizations": 0, "solved_columns": 0}
        self._seconds = {"factorize": 0.0, "solve": 0.0}

    @property
    def columns_per_factorization(self) -> float:
        """About how many columns can be solved for, and worked on, in one factorization's time."""
        per_row = self._entries / self.layout.n
        return (0.6 + 0.015 * per_row + 7e-5 * per_row**2) / (0.07 + 2e-4 * per_row)

    def factorize(self, combinations: Sequence[Sequence[complex]]) -> None:
        """Group g factorizes the combination with coefficients combinations[g]."""
        self._is_complex = [bool(np.imag(weights).any()) for weights in combinations]
        self._counts["factorizations"] += len(combinations)
        started = time.perf_counter()
        with self.layout.comm.shared_errors():
            if self._ranks.index < len(combinations):
                self._solver.factorize(combinations[self._ranks.index])
            elif not self._solver.is_analysed:
                # An idle group analyses the pattern now, or the others would wait for it later.
                self._solver.factorize(combinations[-1])
        self._seconds["factorize"] += time.perf_counter() - started

    def definiteness(self) -> int | None:
        """Of the first combination: ±1 if definite with that sign, 0 if not, None if not known."""
        return self.layout.comm.broadcast(self._solver.definiteness)

    def solve(self, given: Sequence[Sides]) -> list[Sides]:
        """K⁻¹ right and K⁻ᵀ left, with given[g] for the g-th combination K of `factorize`."""
        started = time.perf_counter()
        joined = {id(sides): Tall.join(sides) for sides in given}
        blocks = [joined[id(sides)] for sides in given]
        is_complex = [
            block.is_complex or flag for block, flag in zip(blocks, self._is_complex, strict=False)
        ]
        mine = self._ranks.scatter([block.split_complex() for block in blocks])
        index = self._ranks.index
        with self.layout.comm.shared_errors():
            if index < len(given):
                own = Tall(self._ranks.inner, mine)
                own = own.join_complex() if blocks[index].is_complex else own
                mine = (
                    own.like(self._solve(own.local, given[index].right.width)).split_complex().local
                )
        widths = [block.width * (1 + flag) for block, flag in zip(blocks, is_complex, strict=True)]
        solutions = []
        for sides, flag, block in zip(
            given, is_complex, self._ranks.collect(mine, widths), strict=True
        ):
            block, cut = block.join_complex() if flag else block, sides.right.width
            solutions.append(Sides(block.columns(slice(cut)), block.columns(slice(cut, None))))
        self._counts["solved_columns"] += sum(block.width for block in blocks)
        self._seconds["solve"] += time.perf_counter() - started
        return solutions

    def record(self) -> dict[str, Any]:
        """What was done, for the report."""
        comm = self.layout.comm
        names = set().union(*comm.gather(self._solver.solver_names))
        seconds = comm.broadcast(dict(self._seconds))
        return {
            "packages": sorted(names),
            "groups": self.groups,
            **self._counts,
            "seconds": seconds,
        }

    def destroy(self) -> None:
        self._solver.destroy()
        self._ranks.free()

    def _solve(self, columns: np.ndarray, cut: int) -> np.ndarray:
        if self.symmetric:
            return self._solver.solve(columns)
        parts = [self._solver.solve(columns[:, :cut]), self._solver.solve(columns[:, cut:], True)]
        return np.concatenate([part.T for part in parts]).T


def group_count(
    comm: Communicator, entries: float, symmetric: bool, settings: SolveSettings
) -> int:
    """How many factors with that many entries to hold at once. Collective."""
    ranks, group_size = comm.size, settings.group_size
    if group_size is not None:
        if group_size > ranks:
            raise InputError(f"A group of {group_size} ranks does not fit in a job of {ranks}.")
        return ranks // group_size
    can_share = _requested_solver(settings) in ("auto", *packages.PARALLEL_SOLVERS) and any(
        map(packages.is_available, packages.PARALLEL_SOLVERS)
    )
    if ranks == 1 or not can_share:
        return ranks
    # Nonsymmetric pencils need L and U, and four times as much again at complex shifts.
    needed = 12 * entries * (1 if symmetric else 10)
    allowed = _MEMORY_SHARE * max(memory.available_bytes(comm), 1.0)
    return int(np.clip(ranks // np.ceil(needed / allowed), 1, MOST_GROUPS))


def _requested_solver(settings: SolveSettings) -> str:
    if settings.linear_solver != "auto":
        return settings.linear_solver
    named = petsc_option("pc_factor_mat_solver_type") or "auto"
    if named not in LINEAR_SOLVERS:
        raise InputError(
            f"-pc_factor_mat_solver_type {named} is not supported; "
            f"choose from {', '.join(LINEAR_SOLVERS)}."
        )
    return named
