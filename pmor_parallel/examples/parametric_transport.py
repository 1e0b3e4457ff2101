"""Convection and diffusion with parameters, on the unit square by central differences.

T' = p0 ΔT + p · ∇T + b u with T = 0 on the boundary. The input acts on the first state, in the
corner where the flow enters, and the output is the sum of all states.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from pmor_parallel.core.rows import Transposed
from pmor_parallel.examples.grids import Stencil
from pmor_parallel.examples.sources import Constant, Points, Square, Triplets, neighbours


def parametric_transport(
    parameters: dict[str, tuple[float, float]],
    diffusion: str,
    convection: dict[str, tuple[int, ...]],
    grid: int,
) -> dict[str, Any]:
    """`convection` has, for each velocity, the axes along which it acts."""
    n = grid**2
    slopes = [(Square(n, partial(_slope, grid, axes)), name) for name, axes in convection.items()]
    return {
        "parameters": parameters,
        "A": [(Stencil(grid, (0.0, 0.0)), diffusion), *slopes],
        "B": Points(n, (0,)),
        "C": Transposed(Constant((n, 1), 1.0)),
    }


def _slope(grid: int, axes: tuple[int, ...], states: np.ndarray) -> Triplets:
    """The flow is along −p, so the states are numbered from (1, 1) down to (0, 0)."""
    return [
        (*neighbours(states, grid, axis, direction), -direction * (grid + 1) / 2)
        for axis in axes
        for direction in (-1, 1)
    ]
