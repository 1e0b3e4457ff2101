"""Linear time-invariant systems of first order, in distributed matrices."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmor_parallel.core.errors import InputError
from pmor_parallel.core.options import TIME_STEP, checked_value
from pmor_parallel.core.reduced import ReducedModel
from pmor_parallel.linalg import distribute
from pmor_parallel.linalg.communicator import Communicator
from pmor_parallel.linalg.dense import SquareMatrix, square_matrix
from pmor_parallel.linalg.layout import Layout
from pmor_parallel.linalg.sparse import SparseMatrix
from pmor_parallel.linalg.tall import Tall


@dataclass(frozen=True)
class Origin:
    """Where a model came from, and what was guessed in reading it."""

    name: str = ""
    checksums: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The matrices of a system, each rank holding a range of rows. C is stored as Cᵀ."""

    A: SquareMatrix
    E: SquareMatrix
    B: Tall
    Ct: Tall
    D: np.ndarray
    #: The time step; 0 for continuous time, and None where that is only assumed.
    dt: float | None

    @property
    def layout(self) -> Layout:
        return self.B.layout

    @property
    def comm(self) -> Communicator:
        return self.layout.comm

    @property
    def is_symmetric(self) -> bool:
        """Collective."""
        return self.A.is_symmetric and self.E.is_symmetric

    def rate_scale(self) -> float:
        """About the size of the fastest pole, once the system is equilibrated. Collective."""
        return self.comm.max(self.A.row_sizes().max(initial=0.0)) or 1.0

    def project(self, V: Tall, W: Tall) -> ReducedModel:
        """(Wᵀ A V, Wᵀ B, C V, D, Wᵀ E V). Collective."""
        E = W.dot(self.E.multiply(V))
        A = W.dot(self.A.multiply(V))
        return self.comm.broadcast(
            ReducedModel(A, W.dot(self.B), self.Ct.dot(V), self.D, E, self.dt or 0.0)
        )

    def destroy(self) -> None:
        self.A.destroy()
        self.E.destroy()


class LTISystem:
    """The full model E x' = A x + B u, y = C x + D u, spread over the ranks of a communicator.

    Each matrix is a NumPy array or SciPy sparse matrix that every rank passes whole, or a PETSc
    matrix in any distribution. Each rank copies its own rows. E defaults to I and D to 0.
    With a time step `dt` above 0, the model is E x[k+1] = A x[k] + B u[k].
    `comm` defaults to that of the PETSc matrices, and otherwise to the world. Collective.
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        E: Any = None,
        *,
        dt: float | None = None,
        comm: Any = None,
    ) -> None:
        dt = None if dt is None else checked_value("dt", TIME_STEP, dt)
        given = {"A": A, "B": B, "C": C, "D": D, "E": E}
        ranks = _common_communicator(given, comm)
        with ranks.shared_errors():
            matrices = {
                name: distribute.as_matrix(name, matrix, vector_is_row=name in "CD")
                for name, matrix in given.items()
                if matrix is not None or name in "ABC"
            }
        shapes = {name: distribute.shape_of(matrix) for name, matrix in matrices.items()}
        if any(other != shapes for other in ranks.gather(shapes)):
            raise InputError(
                "The ranks passed matrices of different shapes. Every rank passes the whole "
                "NumPy or SciPy matrix; to pass only a rank's own rows, use a PETSc matrix."
            )
        _check_shapes(shapes)
        self._origin = Origin()
        self._matrices: StateSpace | None = _distributed(matrices, shapes, ranks, dt)
        self.dt = dt or 0.0
        self.n, self.inputs, self.outputs = *shapes["B"], shapes["C"][0]
        #: The mpi4py communicator.
        self.comm = ranks.mpi

    def __repr__(self) -> str:
        return f"LTISystem(n={self.n}, inputs={self.inputs}, outputs={self.outputs})"

    def __enter__(self) -> LTISystem:
        return self

    def __exit__(self, kind: type | None, *_: Any) -> None:
        if kind is None:  # an error may have struck this rank alone
            self.close()

    def close(self) -> None:
        """Free the matrices now, rather than when PETSc gets to it. Collective."""
        if self._matrices is not None:
            self._matrices.destroy()
            self._matrices = None


def matrices_of(system: Any) -> StateSpace:
    """The package's own view of a user's system."""
    if not isinstance(system, LTISystem):
        raise InputError(
            f"Expected an LTISystem, not a {type(system).__name__}. "
            "Make one with pmor.load(path) or pmor.LTISystem(A, B, C)."
        )
    if system._matrices is None:
        raise InputError("This system has been closed.")
    return system._matrices


def origin_of(system: LTISystem) -> Origin:
    return system._origin


def with_origin(system: LTISystem, origin: Origin) -> LTISystem:
    system._origin = origin
    return system


def _common_communicator(given: dict[str, Any], comm: Any) -> Communicator:
    found = {name: distribute.communicator_of(matrix) for name, matrix in given.items()}
    own = {name: ranks for name, ranks in found.items() if ranks is not None}
    common = Communicator(next(iter(own.values()), None) if comm is None else comm)
    for name, ranks in own.items():
        if not ranks.has_ranks_of(common):
            raise InputError(f"{name} lives on another communicator than the rest of the system.")
    return common


def _check_shapes(shapes: dict[str, tuple[int, int]]) -> None:
    n, inputs, outputs = shapes["A"][0], shapes["B"][1], shapes["C"][0]
    if shapes["A"] != (n, n):
        raise InputError(f"A must be square, but it is {_times(shapes['A'])}.")
    if not (n and inputs and outputs):
        raise InputError(
            f"A model needs states, inputs and outputs; this has {n}, {inputs} and {outputs}."
        )
    wanted = {"E": (n, n), "B": (n, inputs), "C": (outputs, n), "D": (outputs, inputs)}
    for name, shape in wanted.items():
        if shapes.get(name, shape) != shape and (name, shapes[name]) != ("D", (1, 1)):
            hint = " It may be transposed." if name in "BC" and n in shapes[name] else ""
            raise InputError(
                f"{name} is {_times(shapes[name])}, but with A {_times(shapes['A'])} "
                f"it must be {_times(shape)}.{hint}"
            )


def _times(shape: tuple[int, int]) -> str:
    return f"{shape[0]}×{shape[1]}"


def _distributed(
    matrices: dict[str, Any],
    shapes: dict[str, tuple[int, int]],
    comm: Communicator,
    dt: float | None,
) -> StateSpace:
    layout = Layout(comm, shapes["A"][0])

    def tall(name: str, rows: Layout, transposed: bool = False) -> Tall:
        own = distribute.own_rows(name, matrices[name], rows, transposed)
        return Tall(rows, distribute.dense_rows(own))

    def square(name: str) -> SquareMatrix:
        return square_matrix(layout, distribute.own_rows(name, matrices[name], layout))

    B, Ct = tall("B", layout), tall("C", layout, transposed=True)
    D = np.zeros((Ct.width, B.width))
    if "D" in matrices:
        feedthrough = tall("D", Layout(comm, shapes["D"][0])).whole()
        if feedthrough.shape != D.shape and feedthrough.any():
            raise InputError(f"D must be {Ct.width}×{B.width} or 0, not a single number.")
        D += feedthrough
    E = square("E") if "E" in matrices else SparseMatrix.identity(layout)
    return StateSpace(square("A"), E, B, Ct, D, dt)
