"""A passive RLC ladder with a port at each end: E ≥ 0 is diagonal, A + Aᵀ ≤ 0 and C = Bᵀ.

The states are, in turn, the voltages of leaky unit capacitors to the ground and the currents of
lossy unit inductors between them. Each port drives a current through a resistor, and its output is
the voltage. If n is even, the ladder ends in an inductor, and the second port is the dual of that.

With index 0 the resistors are the feedthrough. Index 1 is the same circuit, with the ports'
voltages as algebraic states. Index 2 puts an inductor in series with each, which adds s L to G(s).
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from pmor_parallel.core.rows import Transposed
from pmor_parallel.examples.sources import Points, Square, Triplets

_RESISTANCE, _LEAKAGE = 0.5, 1e-4
_PORT_RESISTANCE, _PORT_INDUCTANCE = 1.0, 0.1


def rlc_ladder(n: int, index: int) -> dict[str, Any]:
    size = n + 2 * index
    B = Points(size, (0, size - 1))
    matrices = {
        "A": Square(size, partial(_coupling, size, index)),
        "B": B,
        "C": Transposed(B),
        "E": Square(size, partial(_storage, size, index)),
    }
    return matrices if index else {**matrices, "D": _PORT_RESISTANCE * np.eye(2)}


def _storage(size: int, index: int, states: np.ndarray) -> Triplets:
    depth = np.minimum(states, size - 1 - states)
    return [(states, states, np.select([depth >= index, depth == 1], [1.0, _PORT_INDUCTANCE]))]


def _coupling(size: int, index: int, states: np.ndarray) -> Triplets:
    depth = np.minimum(states, size - 1 - states)
    ladder_loss = np.where((states - index) % 2, _RESISTANCE, _LEAKAGE)
    loss = np.select([depth >= index, depth == 1], [ladder_loss, _PORT_RESISTANCE])
    entries = [(states, states, -loss)]
    for direction in (-1, 1):
        rows = states[(states + direction >= 0) & (states + direction < size)]
        columns = rows + direction
        at_port = (np.minimum(rows, columns) == 0) | (np.maximum(rows, columns) == size - 1)
        resistor = at_port & (index == 1)
        entries.append((rows, columns, np.where(resistor, 1 / _PORT_RESISTANCE, -direction)))
        entries.append((rows[resistor], rows[resistor], -1 / _PORT_RESISTANCE))
    return entries
