"""The seconds for one simulation of a full model, without start-up or loading."""

import sys
import time

import pmor_parallel as pmor

system = pmor.load(sys.argv[1])
pmor.simulate(system, "0", 1.0, steps=1)
started = time.perf_counter()
pmor.simulate(system, sys.argv[2], 10)
print(time.perf_counter() - started)
