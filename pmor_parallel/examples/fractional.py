"""Fractional diffusion on the unit interval: dense, but of low rank away from the diagonal.

The centred differences are those of Ortigueira, Int. J. Math. Math. Sci. (2006).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pmor_parallel.core.rows import Entries

_POWER = 1.5


def fractional(n: int) -> dict[str, Any]:
    ratios = 1 - (_POWER + 1) / (_POWER / 2 + np.arange(1, n))
    weights = math.gamma(_POWER + 1) / math.gamma(_POWER / 2 + 1) ** 2 * np.cumprod([1, *ratios])
    x = np.arange(1, n + 1) / (n + 1)
    source, sensor = (np.exp(-(((x - centre) / 0.05) ** 2)) for centre in (0.25, 0.7))
    weights *= -((n + 1) ** _POWER)
    A = Entries(lambda i, j: weights[abs(i - j)], n)
    return {"A": A, "B": source[:, None], "C": sensor[None] / sensor.sum()}
