"""Matrices that hand out their rows on demand, so that no rank needs the whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from pmor_parallel.core.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    import scipy.sparse

_ROWS_PER_READ = 1 << 18
# A function is asked for so many entries at a time that its work arrays stay in cache.
_TILE_ENTRIES, _TILE_WIDTH = 1 << 15, 1 << 10
_CALLED = "It gets a column i and a row j of indices from 0, and must return every A[i, j]."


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
    #: Of all the rows and all the columns, if they are scaled.
    factors: tuple[np.ndarray, np.ndarray] | None = field(default=None, compare=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    def scaled(self, left: np.ndarray, right: np.ndarray) -> Entries:
        if self.factors:
            left, right = left * self.factors[0], right * self.factors[1]
        is_plain = (left == 1).all() and (right == 1).all()
        return replace(self, factors=None if is_plain else (left, right))

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        import numpy as np

        shape = len(rows), len(columns)
        if 0 in shape:
            return np.zeros(shape)
        try:
            with np.errstate(all="ignore"):  # a kernel may divide by zero where it is not used
                values = np.asarray(self.function(rows[:, None].copy(), columns[None].copy()))
        except Exception as error:
            raise InputError(f"The function that gives A raised {error!r}. {_CALLED}") from error
        if values.shape != shape or values.dtype.kind not in "biuf":
            raise InputError(
                f"The function that gives A returned {values.dtype} of shape {values.shape}, "
                f"not reals of shape {shape}. {_CALLED}"
            )
        if not np.isfinite(values).all():
            i, j = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f"The function that gives A returned {values[i, j]} for i = {rows[i]} and "
                f"j = {columns[j]}. All entries must be finite."
            )
        if self.factors:
            return self.factors[0][rows, None] * values * self.factors[1][columns]
        return values.astype(float, copy=False)

    def rows(self, start: int, stop: int) -> np.ndarray:
        import numpy as np

        whole, states = np.empty((stop - start, self.n)), np.arange(self.n)
        for i, j in tiles(*whole.shape):
            whole[i, j] = self.at(states[start:stop][i], states[j])
        return whole


def tiles(height: int, width: int) -> Iterator[tuple[slice, slice]]:
    """Rows and columns of the pieces in which to compute a block of entries."""
    step = _TILE_ENTRIES // min(max(width, 1), _TILE_WIDTH)
    for column in range(0, width, _TILE_WIDTH):
        for row in range(0, height, step):
            yield slice(row, row + step), slice(column, column + _TILE_WIDTH)


def transpose(matrix: Any) -> Any:
    if isinstance(matrix, Transposed):
        return matrix.source
    if isinstance(matrix, RowSource):
        return Transposed(matrix)
    return matrix.T.copy()
