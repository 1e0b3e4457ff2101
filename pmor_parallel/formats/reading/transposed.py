"""Transposes, also of matrices that are not in memory."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from pmor_parallel.core.rows import RowSource

_ROWS_PER_READ = 1 << 18


@dataclass(frozen=True)
class TransposedRows:
    """The transpose of a row source. Each call scans the source, and keeps only its own part."""

    source: RowSource

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[1], self.source.shape[0]

    def rows(self, start: int, stop: int) -> scipy.sparse.csr_matrix:
        total = self.source.shape[0]
        blocks = [
            scipy.sparse.csr_matrix(
                self.source.rows(first, min(first + _ROWS_PER_READ, total))[:, start:stop]
            )
            for first in range(0, max(total, 1), _ROWS_PER_READ)
        ]
        return scipy.sparse.csr_matrix(scipy.sparse.vstack(blocks).T)


def transpose(matrix: Any) -> Any:
    if isinstance(matrix, TransposedRows):
        return matrix.source
    if isinstance(matrix, RowSource):
        return TransposedRows(matrix)
    return np.array(matrix.T) if isinstance(matrix, np.ndarray) else matrix.T.copy()
