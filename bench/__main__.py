"""Print the tables of docs/benchmarks.md."""

import argparse

from bench import (
    dense,
    interpolation,
    kills,
    large,
    nonlinear,
    parametric,
    reading,
    riccati,
    service,
    sparse,
    structures,
)
from bench.measure import Bench

SUITES = {
    "sparse": sparse.speed,
    "sparse-memory": sparse.memory,
    "solvers": sparse.solvers,
    "million-2d": large.million_2d,
    "million-3d": large.million_3d,
    "crossover": large.crossover,
    "ranks": large.by_ranks,
    "dense": dense.against_slicot,
    "dense-scaling": dense.scaling,
    "irka": interpolation.irka,
    "lqg": riccati.lqg,
    "beam": structures.beam,
    "kills": kills.kills,
    "service": service.load,
    "anemometer": parametric.anemometer,
    "parametric": parametric.published,
    "nonlinear": nonlinear.errors,
    "nonlinear-speed": nonlinear.simulation_times,
    "reading": reading.matrix_market,
}

parser = argparse.ArgumentParser(prog="launch/python -m bench", description=__doc__)
parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(SUITES)}; or all")
parser.add_argument("--repeats", type=int, default=5, help="our runs, of which the median counts")
parser.add_argument("--peer-limit", type=float, default=600, help="seconds that a peer may take")
arguments = parser.parse_args()
if unknown := set(arguments.suites) - set(SUITES):
    parser.error(f"no such suite: {', '.join(sorted(unknown))}")
bench = Bench(arguments.repeats, arguments.peer_limit)
for name in arguments.suites or SUITES:
    SUITES[name](bench)
