"""Heat flow and convection-diffusion on the unit square and cube, by central differences.

The boundary is held at zero. Each input heats a patch at unit rate, and each output is the mean
over a patch. Input patches lie in a row across y, with the output patches in a row downstream.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from pmor_parallel.examples.patches import patch_ports
from pmor_parallel.examples.sources import neighbours, sparse_rows


@dataclass(frozen=True)
class Stencil:
    """Δu − velocity · ∇u on `grid` interior points a side, with x running fastest."""

    grid: int
    velocity: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, int]:
        n = self.grid ** len(self.velocity)
        return n, n

    def rows(self, start: int, stop: int) -> scipy.sparse.csr_matrix:
        states, h = np.arange(start, stop), 1 / (self.grid + 1)
        entries = [(states, states, -2 * len(self.velocity) / h**2)]
        for axis, speed in enumerate(self.velocity):
            for direction in (-1, 1):
                value = 1 / h**2 - direction * speed / (2 * h)
                entries.append((*neighbours(states, self.grid, axis, direction), value))
        return sparse_rows(entries, start, stop, self.shape[1])


def transport(velocity: tuple[float, ...], grid: int, inputs: int, outputs: int) -> dict[str, Any]:
    A = Stencil(grid, velocity)
    return {"A": A, **patch_ports(A.shape[0], (grid,) * len(velocity), inputs, outputs)}
