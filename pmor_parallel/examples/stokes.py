"""Stokes flow of unit viscosity in the unit square, on a staggered grid with no-slip walls.

E = diag(I, 0) and A = [L G; Gᵀ 0]. The states are the x velocities, the y velocities, and the
pressures of all cells but the last, which fixes the constant. Each input pushes a patch along x,
and each output is the mean x velocity over a patch downstream.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from pmor_parallel.examples.patches import patch_ports
from pmor_parallel.examples.sources import Square, Triplets


def stokes(grid: int, inputs: int, outputs: int) -> dict[str, Any]:
    velocities = 2 * grid * (grid - 1)
    n = velocities + grid**2 - 1

    def operator(states: np.ndarray) -> Triplets:
        is_velocity = states < velocities
        return _momentum(grid, states[is_velocity]) + _continuity(grid, states[~is_velocity])

    return {
        "A": Square(n, operator),
        **patch_ports(n, (grid - 1, grid), inputs, outputs),
        "E": Square(n, partial(_leading_identity, velocities)),
    }


def _leading_identity(size: int, states: np.ndarray) -> Triplets:
    return [(states, states, states < size)]


def _momentum(grid: int, states: np.ndarray) -> Triplets:
    """Rows of [L G]. Each component's faces are numbered along its own direction first."""
    faces = grid * (grid - 1)
    component, face = np.divmod(states, faces)
    across, along = np.divmod(face, grid - 1)
    # A wall lies half a cell from the velocities beside it, and a mirrored value makes it no-slip.
    beside_wall = (across == 0) | (across == grid - 1)
    entries = [(states, states, -(4.0 + beside_wall) * grid**2)]
    for position, size, stride in ((along, grid - 1, 1), (across, grid, grid - 1)):
        for direction in (-1, 1):
            rows = states[(position + direction >= 0) & (position + direction < size)]
            entries.append((rows, rows + direction * stride, grid**2))
    for side, value in ((0, grid), (1, -grid)):
        cell = np.where(component, (along + side) * grid + across, across * grid + along + side)
        kept = cell < grid**2 - 1
        entries.append((states[kept], 2 * faces + cell[kept], value))
    return entries


def _continuity(grid: int, states: np.ndarray) -> Triplets:
    """Rows of [Gᵀ 0]."""
    faces = grid * (grid - 1)
    y, x = np.divmod(states - 2 * faces, grid)
    entries: Triplets = []
    for first, along, across in ((0, x, y), (faces, y, x)):
        for side, value in ((0, grid), (1, -grid)):
            kept = (along - side >= 0) & (along - side < grid - 1)
            columns = first + across * (grid - 1) + along - side
            entries.append((states[kept], columns[kept], value))
    return entries
