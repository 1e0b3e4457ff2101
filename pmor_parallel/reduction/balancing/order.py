"""Where to cut the Hankel singular values."""

from __future__ import annotations

import numpy as np

# Closer values count as one: a cut between them can lose stability, or split a resonance.
_CLUSTER_GAP = 1e-4


def tail_bounds(hsv: np.ndarray) -> np.ndarray:
    """2 Σ σᵢ over i > r, for each order r from 0 to the number of values."""
    return 2 * np.append(np.cumsum(hsv[::-1])[::-1], 0.0)


def order_for(hsv: np.ndarray, tolerance: float) -> int:
    """The smallest order whose bound meets the tolerance."""
    return int(np.count_nonzero(tail_bounds(hsv)[:-1] > tolerance))


def clean_cut(hsv: np.ndarray, order: int) -> int:
    """The first order from `order` on that does not split a cluster of equal values."""
    order = min(order, len(hsv))
    while 0 < order < len(hsv) and hsv[order] > (1 - _CLUSTER_GAP) * hsv[order - 1]:
        order += 1
    return order
