"""Inputs and outputs on a grid: a row of patches across y for each, the outputs downstream."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmor_parallel.core.rows import Transposed

_INPUT_X, _OUTPUT_X, _PATCH_Z = (0.25, 0.45), (0.55, 0.75), (0.3, 0.7)


def patch_ports(n: int, sides: tuple[int, ...], inputs: int, outputs: int) -> dict[str, Any]:
    """B and C, where the first of n states are the points of a grid, with x running fastest."""
    return {
        "B": _Patches(n, sides, inputs, _INPUT_X, mean=False),
        "C": Transposed(_Patches(n, sides, outputs, _OUTPUT_X, mean=True)),
    }


@dataclass(frozen=True)
class _Patches:
    """A column for each of `count` boxes: 1 inside it, or with `mean` 1 over its size."""

    n: int
    sides: tuple[int, ...]
    count: int
    x_range: tuple[float, float]
    mean: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.count

    def rows(self, start: int, stop: int) -> np.ndarray:
        states, sides = np.arange(start, stop), self.sides
        positions = [states // math.prod(sides[:axis]) % side for axis, side in enumerate(sides)]
        columns = np.ones((stop - start, self.count), order="F")
        columns[states >= math.prod(sides)] = 0.0
        for patch in range(self.count):
            box = self.x_range, ((patch + 0.2) / self.count, (patch + 0.7) / self.count), _PATCH_Z
            for position, part, side in zip(positions, box, sides, strict=False):
                columns[:, patch] *= _within(position, part, side)
        return columns if self.mean else np.sign(columns)


def _within(position: np.ndarray, fractions: tuple[float, float], size: int) -> np.ndarray:
    """1 over its size on the given part of `size` points, which is never empty, and 0 elsewhere."""
    first = int(fractions[0] * size)
    end = max(first + 1, int(fractions[1] * size))
    return ((first <= position) & (position < end)) / (end - first)
