"""Burgers' equation w' + w ∂w = viscosity ∂²w on (0, 1), by central differences.

The input is w at the left end, the slope is zero at the right end, and the output is the mean.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from pmor_parallel.core.rows import Identity, Transposed
from pmor_parallel.examples.sources import Constant, Points, Scaled, Square, Triplets


def burgers(n: int, viscosity: float) -> dict[str, Any]:
    # With less, central differences overshoot where |w| reaches 1.
    diffusion = max(viscosity, 1 / (2 * n)) * n**2
    factors = {"w": Identity(n), "slope": Square(n, partial(_stencil, n, -n / 2, 0, n / 2))}
    return {
        "A": Square(n, partial(_stencil, n, diffusion, -2 * diffusion, diffusion)),
        "B": Scaled(Points(n, (0,)), diffusion),
        "C": Transposed(Constant((n, 1), 1 / n)),
        "terms": [(Identity(n), "-w*slope", factors)],
        # The slope at the first point takes in the boundary value.
        "N": [Square(n, lambda states: [(states, states, (states == 0) * n / 2)])],
    }


def _stencil(n: int, left: float, centre: float, right: float, states: np.ndarray) -> Triplets:
    """The last point lies on the right end, and its neighbour is mirrored there."""
    inner = states[states > 0]
    beyond = np.where(states < n - 1, states + 1, n - 2)
    return [(states, states, centre), (inner, inner - 1, left), (states, beyond, right)]
