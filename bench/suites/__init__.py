"""The suites, in the order of docs/benchmarks.md. Each returns the tables of its block there."""

from bench.suites import (
    dense,
    descriptor,
    floor,
    interpolation,
    kills,
    large,
    nonlinear,
    parametric,
    ranks,
    reading,
    riccati,
    solvers,
    sparse,
    structures,
)

SUITES = {
    "sparse": sparse.against_pymor,
    "dense": dense.against_slicot,
    "dense-scaling": dense.scaling,
    "floor": floor.floor,
    "solvers": solvers.solvers,
    "hsign": dense.hierarchical,
    "million": large.million,
    "crossover": large.crossover,
    "ranks": ranks.by_ranks,
    "lqg": riccati.lqg,
    "irka": interpolation.irka,
    "beam": structures.beam,
    "descriptor": descriptor.published,
    "parametric": parametric.published,
    "nonlinear": nonlinear.rc_ladder,
    "kills": kills.kills,
    "reading": reading.matrix_market,
}
