"""The SVD and the projection that all balancing methods share.

The square-root method of Tombs and Postlethwaite (Int. J. Control 46, 1987), and its
balancing-free form by Varga (Proc. IMACS Symposium MCTS, 1991).
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pmor_parallel.core.progress import Convergence
from pmor_parallel.core.reduced import ReducedModel
from pmor_parallel.linalg.orthogonal import orthonormal, small_svd
from pmor_parallel.linalg.tall import Tall
from pmor_parallel.systems.lti import StateSpace

_EPS = np.finfo(float).eps
# Columns multiplied by E at a time, so that no second factor is ever held.
_COLUMNS_AT_A_TIME = 64


class GramianFactors(Protocol):
    """What a solver offers: P ≈ right rightᵀ and Q ≈ left leftᵀ, as accurate as is asked for."""

    record: Convergence

    @property
    def right(self) -> Tall: ...

    @property
    def left(self) -> Tall: ...

    @property
    def generation(self) -> int:
        """While this stays the same, the factors only gain columns."""

    @property
    def residual(self) -> float:
        """Relative; 0 if the factors are at working accuracy."""

    def refine(self, goal: float) -> None:
        """Bring the residual under the goal; `record` says whether that worked."""


class HankelSvd:
    """The SVD of leftᵀ E right, kept up to date as the factors grow. All calls are collective."""

    def __init__(self, system: StateSpace, factors: GramianFactors) -> None:
        self._system, self._factors = system, factors
        self._generation = -1
        self._product = self._U = self._Vt = np.zeros((0, 0))
        self._model: ReducedModel | None = None
        #: The Hankel singular values that stand above rounding.
        self.values = np.zeros(0)
        #: The size of that rounding.
        self.noise = 0.0

    def update(self) -> None:
        Z, Y = self._factors.right, self._factors.left
        if self._generation != self._factors.generation:
            self._generation, self._product = self._factors.generation, np.zeros((0, 0))
        rows, columns = self._product.shape
        below = self._cross(Z.columns(slice(columns)), Y.columns(slice(rows, None)), True).T
        beside = self._cross(Y, Z.columns(slice(columns, None)), False)
        self._product = np.hstack([np.vstack([self._product, below]), beside])
        self._U, values, self._Vt = self._system.comm.on_root(small_svd, self._product)
        scale = max(8 * values.max(initial=0.0), 0.1 * Z.norm() * Y.norm())
        self.noise = self._system.comm.broadcast(_EPS * scale)
        self.values, self._model = values[values > self.noise][: Z.layout.n], None

    def balanced(self, order: int) -> ReducedModel:
        """The leading states of the balanced realization."""
        if self._model is None or self._model.order < order:
            self._model = self._system.project(*self.bases(order), biorthogonal=True)
        model, kept = self._model, slice(order)
        return ReducedModel(model.A[kept, kept], model.B[kept], model.C[:, kept], model.D)

    def balancing_free(self, order: int) -> ReducedModel:
        """The same transfer function, in the coordinates of orthonormal bases."""
        V, W = (orthonormal(basis, tolerance=0.0) for basis in self.bases(order))
        model = self._system.project(V, W)
        A, B = (self._system.comm.on_root(np.linalg.solve, model.E, M) for M in (model.A, model.B))
        return ReducedModel(A, B, model.C, model.D)

    def bases(self, order: int) -> tuple[Tall, Tall]:
        """V and W with Wᵀ E V = I."""
        scale = 1 / np.sqrt(self.values[:order])
        return (
            self._factors.right @ (self._Vt[:order].T * scale),
            self._factors.left @ (self._U[:, :order] * scale),
        )

    def _cross(self, X: Tall, Y: Tall, transposed: bool) -> np.ndarray:
        """Xᵀ E Y, or Xᵀ Eᵀ Y."""
        product = np.zeros((X.width, Y.width))
        for start in range(0, Y.width if X.width else 0, _COLUMNS_AT_A_TIME):
            part = slice(start, start + _COLUMNS_AT_A_TIME)
            product[:, part] = X.dot(self._system.E.multiply(Y.columns(part), transposed))
        return product
