"""A ladder of unit capacitors, joined by resistors that each have a diode in parallel.

A current enters node 1, whose voltage is the output. With G x the voltages across the branches,
of which the first leads from node 1 to the ground, x' = −Gᵀ g(G x) + B u.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from pmor_parallel.core.rows import Transposed
from pmor_parallel.examples.sources import Points, Square, Triplets


def rc_ladder(n: int) -> dict[str, Any]:
    B = Points(n, (0,))
    term = Square(n, partial(_inflows, n)), "exp(40*v) + v - 1", Square(n, _branch_voltages)
    return {"A": None, "B": B, "C": Transposed(B), "terms": [term]}


def _branch_voltages(branches: np.ndarray) -> Triplets:
    inner = branches[branches > 0]
    return [(branches, branches, np.where(branches > 0, -1, 1)), (inner, inner - 1, 1)]


def _inflows(n: int, nodes: np.ndarray) -> Triplets:
    inner = nodes[nodes < n - 1]
    return [(nodes, nodes, np.where(nodes > 0, 1, -1)), (inner, inner + 1, -1)]
