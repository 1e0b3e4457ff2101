"""Matrices that hand out their rows on demand, so that no rank needs the whole."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from pmor_parallel.core.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    import scipy.sparse

_ROWS_PER_READ = 1 << 18


@runtime_checkable
class RowSource(Protocol):
    """A real matrix that is read or generated one range of rows at a time."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def rows(self, start: int, stop: int) -> scipy.sparse.csr_matrix | np.ndarray:
        """Rows start to stop - 1, with all their columns."""


@dataclass(frozen=True)
class Transposed:
    """The transpose of a row source. To get a range of its columns, ask `source` for rows."""

    source: RowSource

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[1], self.source.shape[0]

    def rows(self, start: int, stop: int) -> scipy.sparse.csr_matrix:
        """Scans the whole source, and keeps only the part that is asked for."""
        import scipy.sparse

        total = self.source.shape[0]
        blocks = [
            scipy.sparse.csr_matrix(
                self.source.rows(first, min(first + _ROWS_PER_READ, total))[:, start:stop]
            )
            for first in range(0, max(total, 1), _ROWS_PER_READ)
        ]
        return scipy.sparse.csr_matrix(scipy.sparse.vstack(blocks).T)


@dataclass(frozen=True)
class Identity:
    n: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    def rows(self, start: int, stop: int) -> scipy.sparse.csr_matrix:
        import scipy.sparse

        return scipy.sparse.eye(stop - start, self.n, start, format="csr")


@dataclass(frozen=True)
class Entries:
    """A square matrix, by a function of row and column indices that NumPy broadcasts."""

    function: Callable[[Any, Any], Any]
    n: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        import numpy as np

        try:
            values = np.asarray(self.function(rows[:, None], columns[None]))
        except Exception as error:
            raise InputError(f"The function that gives A raised {error!r}.") from error
        shape = len(rows), len(columns)
        if (
            values.shape != shape
            or values.dtype.kind not in "biuf"
            or not np.isfinite(values).all()
        ):
            raise InputError("The function that gives A must return a finite real for each i, j.")
        return values.astype(float, copy=False)

    def rows(self, start: int, stop: int) -> np.ndarray:
        import numpy as np

        whole, step = np.empty((stop - start, self.n)), max(_ROWS_PER_READ // self.n, 1)
        for first in range(start, stop, step):
            rows = np.arange(first, min(first + step, stop))
            whole[rows - start] = self.at(rows, np.arange(self.n))
        return whole


def transpose(matrix: Any) -> Any:
    if isinstance(matrix, Transposed):
        return matrix.source
    if isinstance(matrix, RowSource):
        return Transposed(matrix)
    return matrix.T.copy()
