"""Writes K and M of a steel cantilever, as Abaqus's FORMAT=MATRIX INPUT. Takes a folder's name."""

import sys
from pathlib import Path

import numpy as np

ELEMENTS, LENGTH, SIDE = 100, 1.0, 0.02
YOUNG, DENSITY = 210e9, 7850.0
DEFLECTION, ROTATION = 2, 6

# Euler-Bernoulli elements, with a deflection and a rotation at each end.
h = LENGTH / ELEMENTS
lever = np.outer([1, h, 1, h], [1, h, 1, h])
bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
unknowns = [(node, dof) for node in range(1, ELEMENTS + 2) for dof in (DEFLECTION, ROTATION)]
K, M = np.zeros((2, len(unknowns), len(unknowns)))
for element in range(ELEMENTS):
    ends = slice(2 * element, 2 * element + 4)
    K[ends, ends] += YOUNG * SIDE**4 / 12 / h**3 * lever * bending
    M[ends, ends] += DENSITY * SIDE**2 * h / 420 * lever * inertia
K[0, 0] = K[1, 1] = 1e36  # Abaqus's mark of a fixed degree of freedom

folder = Path(sys.argv[1])
folder.mkdir(exist_ok=True)
for name, matrix in (("beam_STIF1.mtx", K), ("beam_MASS1.mtx", M)):
    entries = [(*unknowns[i], *unknowns[j], matrix[i, j]) for i, j in np.argwhere(np.tril(matrix))]
    np.savetxt(folder / name, entries, "%d,%d, %d,%d, %.15e")
print(f"Wrote beam_STIF1.mtx and beam_MASS1.mtx to {folder}")
