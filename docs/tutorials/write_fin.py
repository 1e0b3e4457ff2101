"""Writes the matrices of a cooling fin, by finite volumes, to fin.mat. Takes a folder's name."""

import sys
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

CELLS, LENGTH, WIDTH, THICKNESS = 200, 0.1, 0.05, 0.002
HEAT_CAPACITY = 2.4e6  # J/(m³ K)

h, section = LENGTH / CELLS, WIDTH * THICKNESS
identity = scipy.sparse.identity(CELLS)
differences = scipy.sparse.diags([-1.0, 1.0], [0, 1], (CELLS - 1, CELLS))
matrices = {
    "capacity": HEAT_CAPACITY * section * h * identity,
    "conduction": section / h * differences.T @ differences,
    "surface": 2 * (WIDTH + THICKNESS) * h * identity,
    "heater": np.eye(CELLS, 1),
    "sensors": np.eye(CELLS)[[0, -1]],
}

folder = Path(sys.argv[1])
folder.mkdir(exist_ok=True)
scipy.io.savemat(folder / "fin.mat", matrices)
print(f"Wrote fin.mat to {folder}")
