"""A large matrix that a function of its indices gives, held only in hierarchical form."""

from __future__ import annotations

from functools import partial

import numpy as np

from pmor_parallel.core.errors import InputError
from pmor_parallel.core.rows import Entries
from pmor_parallel.linalg.clusters import Cluster
from pmor_parallel.linalg.dense import DenseMatrix
from pmor_parallel.linalg.hodlr import TOLERANCE, Hodlr, LowRank
from pmor_parallel.linalg.layout import Layout, overlap
from pmor_parallel.linalg.tall import Tall

#: Up to this size such a matrix is stored whole, and every method takes it.
LARGEST_STORED = 8192
_LARGEST_RANK, _QUIET_ROWS, _CHECKED_ROWS = 300, 4, 32


class HierarchicalMatrix(DenseMatrix):
    """It multiplies, and has no rows to give. Every call is collective."""

    def __init__(self, layout: Layout, blocks: Hodlr, sizes: np.ndarray, owns_tree: bool) -> None:
        self.layout, self.blocks, self._sizes, self._owns_tree = layout, blocks, sizes, owns_tree
        self.nonzeros = layout.n**2

    @classmethod
    def of(cls, entries: Entries, layout: Layout) -> HierarchicalMatrix:
        """From a few rows and columns of each block. Other rows then check the result."""
        tree, rng = Cluster.over(layout), np.random.default_rng(layout.comm.rank)
        own = rng.integers(layout.local_size, size=_CHECKED_ROWS)
        with layout.comm.shared_errors():
            rows = entries.at(layout.rows.start + own, np.arange(layout.n))
        size = layout.comm.max(float(abs(rows).sum(axis=1).max()))
        with layout.comm.shared_errors():
            parts = Hodlr.untruncated(
                tree, partial(_square, entries), partial(_crosses, entries, size)
            )
        matrix = cls(layout, parts.truncated(), np.full(layout.local_size, size), True)
        probe = Tall.random(layout, 1)
        error = abs(matrix.multiply(probe).local[own] - rows @ probe.whole()).max()
        if not layout.comm.all(error <= 1e3 * TOLERANCE * size):
            matrix.destroy()
            raise InputError(
                "The function's matrix is not of low rank away from its diagonal. Number "
                "neighbouring states together, or give the matrix itself."
            )
        return matrix

    @property
    def rows(self) -> np.ndarray:  # type: ignore[override]
        raise InputError(
            f"Above {LARGEST_STORED} states, a matrix that a function gives is never stored, and "
            "only balancing with --solver hsign takes it."
        )

    def diagonal(self) -> np.ndarray:
        return self.blocks.diagonal()

    def row_sizes(self) -> np.ndarray:
        """Those of a sample of the rows."""
        return self._sizes

    def multiply(self, X: Tall, transposed: bool = False) -> Tall:
        return X.like(self.blocks.multiply(X.local, transposed))

    def scaled(self, left: np.ndarray, right: np.ndarray) -> HierarchicalMatrix:
        is_same = self.layout.comm.all((left == 1).all() and (right == 1).all())
        blocks = self.blocks if is_same else self.blocks.scaled(left[:, None], right[:, None])
        return HierarchicalMatrix(self.layout, blocks, self._sizes * left * right, False)

    def destroy(self) -> None:
        if self._owns_tree:
            self._owns_tree = False
            self.blocks.cluster.destroy()


def _square(entries: Entries, rows: range) -> np.ndarray:
    return entries.at(np.asarray(rows), np.asarray(rows))


def _crosses(entries: Entries, size: float, cluster: Cluster, half: int) -> LowRank:
    """Adaptive cross approximation: Bebendorf, Numer. Math. 86 (2000). Not collective."""
    rows, columns = np.asarray(cluster.halves[half]), np.asarray(cluster.halves[1 - half])
    most = min(len(rows), len(columns), _LARGEST_RANK)
    U, V, rng = (
        np.empty((most, len(rows))),
        np.empty((most, len(columns))),
        np.random.default_rng(0),
    )
    rank, quiet, row = 0, 0, 0 if half else len(rows) - 1
    while rank < most and quiet < _QUIET_ROWS:
        V[rank] = entries.at(rows[[row]], columns)[0] - U[:rank, row] @ V[:rank]
        column = int(np.argmax(abs(V[rank])))
        U[rank] = entries.at(rows, columns[[column]])[:, 0] - V[:rank, column] @ U[:rank]
        pivot = V[rank, column]
        if np.linalg.norm(U[rank]) * np.linalg.norm(V[rank]) <= 1e-2 * TOLERANCE * size * abs(
            pivot
        ):
            quiet, row = quiet + 1, int(rng.integers(len(rows)))
            continue
        V[rank] /= pivot
        others = abs(U[rank])
        others[row] = 0.0
        rank, quiet, row = rank + 1, 0, int(np.argmax(others))
    mine = (overlap(cluster.halves[k], cluster.own) for k in (half, 1 - half))
    return LowRank(*(X[:rank, part].T.copy() for X, part in zip((U, V), mine, strict=True)))
