"""Matrices that hand out their rows on demand, so that no rank needs the whole."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, runtime_checkable

if TYPE_CHECKING:
    import numpy as np
    import scipy.sparse


@runtime_checkable
class RowSource(Protocol):
    """A real matrix that is read or generated one range of rows at a time."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def rows(self, start: int, stop: int) -> scipy.sparse.csr_matrix | np.ndarray:
        """Rows start to stop - 1, with all their columns."""


@dataclass(frozen=True)
class Transposed:
    """The transpose of a row source: a C that is made one range of states at a time."""

    source: RowSource

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[1], self.source.shape[0]
