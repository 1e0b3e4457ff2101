"""Wᵀ A V and Wᵀ E V, kept up to date as V and W gain columns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pmor_parallel.linalg.tall import Tall

#: From X and `transposed`: A X and E X, or Aᵀ X and Eᵀ X.
Images = Callable[[Tall, bool], tuple[Tall, Tall]]
# Columns multiplied by A and E at a time, so that no second basis is ever held.
_COLUMNS_AT_A_TIME = 24


class GrowingProducts:
    def __init__(self, images: Images, symmetric: tuple[bool, bool] = (False, False)) -> None:
        """`symmetric` says which of the two products are so, because W is V."""
        self._images, self._symmetric = images, symmetric
        self.known = np.zeros((2, 0, 0))

    def forget(self) -> None:
        """For when the columns so far have changed."""
        self.known = np.zeros((2, 0, 0))

    def of(self, W: Tall, V: Tall) -> np.ndarray:
        """Both products, from their new rows and columns alone. Collective."""
        _, rows, columns = self.known.shape
        products = np.zeros((2, W.width, V.width))
        products[:, :rows, :columns] = self.known
        products[:, :, columns:] = self._cross(W, V.columns(slice(columns, None)), False)
        if not all(self._symmetric):
            below = self._cross(V.columns(slice(columns)), W.columns(slice(rows, None)), True)
            products[:, rows:, :columns] = below.transpose(0, 2, 1)
        for product, is_symmetric in zip(products, self._symmetric, strict=True):
            if is_symmetric:
                product[:] = np.triu(product) + np.triu(product, 1).T
        self.known = products
        return products

    def _cross(self, X: Tall, Y: Tall, transposed: bool) -> np.ndarray:
        products = np.zeros((2, X.width, Y.width))
        for start in range(0, Y.width if X.width else 0, _COLUMNS_AT_A_TIME):
            part = slice(start, start + _COLUMNS_AT_A_TIME)
            # Side by side, the two images take one pass over X.
            both = X.dot(Tall.join(self._images(Y.columns(part), transposed)))
            products[:, :, part] = np.hsplit(both, 2)
        return products
