"""The small matrices with A Z = B L + E Z S that ADI's steps imply.

With them, Yᵀ A Z follows from Yᵀ B and Yᵀ E Z, which halves the work of projecting a model.
"""

from __future__ import annotations

import numpy as np

from pmor_parallel.equations.adi.step import StepCoefficients


class Recurrence:
    """Everything here is a combination of the columns of [B, E Z]."""

    def __init__(self, inputs: int) -> None:
        self._residual = np.eye(inputs)
        #: L over S.
        self.images = np.zeros((inputs, 0))

    def rotate(self, rotation: np.ndarray) -> None:
        self._residual = self._residual @ rotation

    def advance(self, active: int, coefficients: StepCoefficients) -> None:
        identity, loads = np.eye(active), coefficients.loads[None, :]
        from_residual = self._residual[:, :active] @ np.kron(loads, identity)
        own = -np.kron(coefficients.shifts, identity)
        below = np.zeros((len(own), self.images.shape[1]))
        self.images = np.block([[self.images, from_residual], [below, own]])
        change = np.kron(loads.T, np.eye(active, self._residual.shape[1]))
        self._residual = np.vstack([self._residual, change])
