"""What every format gives back: named matrices that are loaded only when they are needed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np
    import scipy.sparse

    from pmor_parallel.core.rows import RowSource

    Matrix = scipy.sparse.csr_matrix | np.ndarray | RowSource

Notes = list[str]


@dataclass(frozen=True)
class Entry:
    """A variable of a file, or a whole file that holds one matrix.

    `load` returns an array, a sparse matrix or a row source, not yet validated, and appends its
    guesses to the notes. `opaque` marks an object that only the program that wrote it can read.
    """

    path: Path
    load: Callable[[Notes], Any]
    variable: str = ""
    opaque: bool = False

    @property
    def label(self) -> str:
        return label(self.path, self.variable)

    @property
    def short(self) -> str:
        return self.variable or self.path.name


def label(path: Path, variable: str) -> str:
    """FILE or FILE:VARIABLE, as a manifest spells it."""
    return f"{path}:{variable}" if variable else str(path)
