"""Heat flow and convection-diffusion on the unit square and cube, by central differences.

The boundary is held at zero. Each input heats a patch at unit rate, and each output is the mean
over a patch. Input patches lie in a row across y, with the output patches in a row downstream.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from pmor_parallel.core.rows import Transposed
from pmor_parallel.examples.sources import sparse_rows, within

_INPUT_X, _OUTPUT_X, _PATCH_Z = (0.25, 0.45), (0.55, 0.75), (0.3, 0.7)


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
            stride = self.grid**axis
            for direction in (-1, 1):
                neighbour = states // stride % self.grid + direction
                inside = states[(neighbour >= 0) & (neighbour < self.grid)]
                value = 1 / h**2 - direction * speed / (2 * h)
                entries.append((inside, inside + direction * stride, value))
        return sparse_rows(entries, start, stop, self.shape[1])


@dataclass(frozen=True)
class Patches:
    """A column for each of `count` boxes: 1 inside it, or with `mean` 1 over its size."""

    grid: int
    dimension: int
    count: int
    x_range: tuple[float, float]
    mean: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid**self.dimension, self.count

    def rows(self, start: int, stop: int) -> np.ndarray:
        states = np.arange(start, stop)
        positions = [states // self.grid**axis % self.grid for axis in range(self.dimension)]
        columns = np.ones((stop - start, self.count), order="F")
        for patch in range(self.count):
            y_range = ((patch + 0.2) / self.count, (patch + 0.7) / self.count)
            for position, part in zip(positions, (self.x_range, y_range, _PATCH_Z), strict=False):
                columns[:, patch] *= within(position, part, self.grid)
        return columns if self.mean else np.sign(columns)


def transport(velocity: tuple[float, ...], grid: int, inputs: int, outputs: int) -> dict[str, Any]:
    dimension = len(velocity)
    return {
        "A": Stencil(grid, velocity),
        "B": Patches(grid, dimension, inputs, _INPUT_X, mean=False),
        "C": Transposed(Patches(grid, dimension, outputs, _OUTPUT_X, mean=True)),
    }
