"""Row sources that several examples share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from pmor_parallel.core.rows import RowSource

#: Groups of rows, columns and values. One number may stand for all the values of a group.
Triplets = list[tuple[np.ndarray, np.ndarray, Any]]


@dataclass(frozen=True)
class Square:
    """An n × n matrix, from a function that lists the entries of the given rows."""

    n: int
    entries: Callable[[np.ndarray], Triplets]

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    def rows(self, start: int, stop: int) -> scipy.sparse.csr_matrix:
        return sparse_rows(self.entries(np.arange(start, stop)), start, stop, self.n)


@dataclass(frozen=True)
class Points:
    """The columns of the n × n identity that belong to the given states."""

    n: int
    states: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, len(self.states)

    def rows(self, start: int, stop: int) -> np.ndarray:
        return np.equal.outer(np.arange(start, stop), self.states).astype(float, order="F")


@dataclass(frozen=True)
class Constant:
    shape: tuple[int, int]
    value: float

    def rows(self, start: int, stop: int) -> np.ndarray:
        return np.full((stop - start, self.shape[1]), self.value)


@dataclass(frozen=True)
class Scaled:
    source: RowSource
    factor: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def rows(self, start: int, stop: int) -> Any:
        return self.factor * self.source.rows(start, stop)


def sparse_rows(entries: Triplets, start: int, stop: int, width: int) -> scipy.sparse.csr_matrix:
    rows = np.concatenate([row for row, _, _ in entries]) - start
    columns = np.concatenate([column for _, column, _ in entries])
    values = np.concatenate([np.broadcast_to(value, row.shape) for row, _, value in entries])
    matrix = scipy.sparse.csr_matrix((values, (rows, columns)), (stop - start, width), dtype=float)
    matrix.eliminate_zeros()
    return matrix


def neighbours(
    states: np.ndarray, grid: int, axis: int, direction: int
) -> tuple[np.ndarray, np.ndarray]:
    """The points of a square or a cube that have a neighbour on that side, and those neighbours."""
    stride = grid**axis
    position = states // stride % grid + direction
    inside = states[(position >= 0) & (position < grid)]
    return inside, inside + direction * stride
