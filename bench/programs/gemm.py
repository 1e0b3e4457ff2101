"""The rate of GEMM on all ranks at once, in GFlop/s: gemm.py N."""

import sys
import time

import numpy as np
from mpi4py import MPI

comm, n, times = MPI.COMM_WORLD, int(sys.argv[1]), []
left, right = np.random.default_rng(0).random((2, n, n))
for _ in range(5):
    comm.Barrier()
    started = time.perf_counter()
    left @ right
    times.append(comm.allreduce(time.perf_counter() - started, MPI.MAX))
if comm.rank == 0:
    print(2e-9 * n**3 * comm.size / min(times))
