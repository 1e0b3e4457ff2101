"""Penzl's model: three sharp resonances on a diffusive background.

Penzl, Algorithms for model reduction of large dynamical systems, Linear Algebra Appl. 415 (2006).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse


def penzl() -> dict[str, Any]:
    resonances = [[[-1.0, omega], [-omega, -1.0]] for omega in (100.0, 200.0, 400.0)]
    background = scipy.sparse.diags(-np.arange(1.0, 1001.0))
    B = np.concatenate([np.full(6, 10.0), np.ones(1000)])[:, None]
    blocks = [*map(scipy.sparse.csr_matrix, resonances), background]
    return {"A": scipy.sparse.block_diag(blocks, format="csr"), "B": B, "C": B.T}
