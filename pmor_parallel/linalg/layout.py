"""How the rows of a matrix are spread over ranks, and how they move between spreads."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmor_parallel.linalg.communicator import Communicator


def even_ranges(length: int, parts: int) -> list[range]:
    """Consecutive ranges of nearly equal size, as PETSc splits rows by default."""
    size, extra = divmod(length, parts)
    edges = [part * size + min(part, extra) for part in range(parts + 1)]
    return [range(edges[part], edges[part + 1]) for part in range(parts)]


def overlap(mine: range, other: range) -> slice:
    """The rows that both ranges hold, counted from the start of the first."""
    start, stop = max(mine.start, other.start), min(mine.stop, other.stop)
    return slice(start - mine.start, stop - mine.start) if start < stop else slice(0, 0)


class Layout:
    """n rows, spread evenly and in order over the ranks, in blocks that stay together."""

    def __init__(self, comm: Communicator, n: int, block: int = 1) -> None:
        self.comm = comm
        self.n = n
        self.ranges = [
            range(block * part.start, block * part.stop)
            for part in even_ranges(n // block, comm.size)
        ]
        self.rows = self.ranges[comm.rank]
        self.local_size = len(self.rows)

    @property
    def own(self) -> slice:
        """Selects this rank's rows from a whole array."""
        return slice(self.rows.start, self.rows.stop)

    @property
    def indices(self) -> np.ndarray:
        """`rows` as an array. NumPy would convert a range number by number."""
        return np.arange(self.rows.start, self.rows.stop)


class Delivery(NamedTuple):
    """Room for rows that come from another rank."""

    source: int
    target: np.ndarray


def move_blocks(
    comm: Communicator, outgoing: Sequence[np.ndarray | None], incoming: Sequence[Delivery]
) -> None:
    """Send outgoing[r] to rank r and fill each delivery's target. Collective.

    All blocks are real. A rank sends at most one block to another.
    """
    for source, target in incoming:
        if source == comm.rank and target.size:
            target[...] = outgoing[source]
    if comm.size == 1:
        return
    send_counts = [
        0 if block is None or rank == comm.rank else block.size
        for rank, block in enumerate(outgoing)
    ]
    receive_counts = [0] * comm.size
    for source, target in incoming:
        receive_counts[source] = 0 if source == comm.rank else target.size
    send, receive = np.empty(sum(send_counts)), np.empty(sum(receive_counts))
    for block, part in zip(outgoing, np.split(send, np.cumsum(send_counts)), strict=False):
        if block is not None and part.size:
            part.reshape(block.shape, order="F")[...] = block
    comm.mpi.Alltoallv([send, send_counts], [receive, receive_counts])
    parts = np.split(receive, np.cumsum(receive_counts))
    for source, target in incoming:
        if parts[source].size:
            target[...] = parts[source].reshape(target.shape, order="F")
