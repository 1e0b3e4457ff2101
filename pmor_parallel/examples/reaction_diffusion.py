"""w' = 0.02 Δw − w² − w³ + b u on the unit square, with the boundary and patches of `grids`.

The reaction's slope is at most 1/3, which diffusion outweighs, so each input has one steady state.
"""

from __future__ import annotations

from typing import Any

from pmor_parallel.core.rows import Identity
from pmor_parallel.examples.grids import transport
from pmor_parallel.examples.sources import Scaled

_DIFFUSION = 0.02


def reaction_diffusion(grid: int) -> dict[str, Any]:
    heat, identity = transport((0.0, 0.0), grid, inputs=1, outputs=1), Identity(grid**2)
    reaction = identity, "-w^2 - w^3", identity
    return {**heat, "A": Scaled(heat["A"], _DIFFUSION), "terms": [reaction]}
