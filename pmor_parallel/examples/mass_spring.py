"""A chain of equal masses and springs between two walls, with three dampers to the ground.

The masses add up to 1 and each spring has stiffness n, so the slowest modes are near π, 2π, … rad/s
at any n. The dampers make the damping non-proportional.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from pmor_parallel.core.rows import Transposed
from pmor_parallel.examples.sources import Points, Square, Triplets

_ALPHA, _BETA, _DAMPER = 0.02, 1e-3, 0.02
# As fractions of the length.
_DAMPERS_AT, _FORCE_AT, _SENSOR_AT = (0.1, 0.45, 0.85), 0.23, 0.71


def mass_spring(n: int, damping: float, free: int) -> dict[str, Any]:
    def combination(mass: float, spring: float, damper: float) -> Square:
        return Square(n, partial(_entries, n, bool(free), mass / n, spring * n, damper))

    return {
        "M": combination(1, 0, 0),
        "D": combination(damping * _ALPHA, damping * _BETA, damping * _DAMPER) if damping else None,
        "K": combination(0, 1, 0),
        "B": Points(n, (int(_FORCE_AT * n),)),
        "Cp": Transposed(Points(n, (int(_SENSOR_AT * n),))),
    }


def _entries(
    n: int, free: bool, mass: float, spring: float, damper: float, states: np.ndarray
) -> Triplets:
    has_left, has_right = states > 0, states < n - 1
    springs = has_left.astype(int) + has_right if free else 2
    dampers = sum(states == int(place * n) for place in _DAMPERS_AT)
    return [
        (states, states, mass + spring * springs + damper * dampers),
        (states[has_left], states[has_left] - 1, -spring),
        (states[has_right], states[has_right] + 1, -spring),
    ]
