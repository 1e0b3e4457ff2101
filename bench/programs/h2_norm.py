"""The H2 norm of a model, as JSON: h2_norm.py MODEL."""

import sys

import pmor_parallel as pmor

system = pmor.load(sys.argv[1])
norm = pmor.h2_norm(system)
if system.comm.rank == 0:
    print(norm)
