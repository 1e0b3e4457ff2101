"""The rates of a dense inversion and of GEMM on all ranks, in GFlop/s: inversion.py N."""

import json
import sys
import time
from collections.abc import Callable

import numpy as np

from pmor_parallel.linalg.communicator import Communicator
from pmor_parallel.linalg.cyclic import CyclicMatrix, Grid
from pmor_parallel.linalg.cyclic_algebra import invert
from pmor_parallel.linalg.layout import Layout
from pmor_parallel.linalg.tall import Tall

comm, n = Communicator(), int(sys.argv[1])


def best_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        comm.sum(0)
        started = time.perf_counter()
        work()
        times.append(comm.max(time.perf_counter() - started))
    return min(times)


layout = Layout(comm, n)
matrix = CyclicMatrix.from_rows(Grid(layout), Tall.random(layout, n).local)
block, other = np.random.default_rng(0).random((2, 2048, 2048))
rates = {
    "inversion": 2e-9 * n**3 / best_seconds(lambda: invert(matrix)),
    "gemm": 2e-9 * 2048**3 * comm.size / best_seconds(lambda: block @ other),
}
if comm.rank == 0:
    print(json.dumps(rates))
