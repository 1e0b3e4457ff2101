"""A three-dimensional elastic beam on the band of its first ten modes, against pyMOR."""

import numpy as np

import pmor_parallel as pmor
from bench.comparison import Comparison
from bench.measure import Bench
from bench.peers import run_peer
from bench.references import gains
from bench.tables import Table, scientific
from pmor_parallel.examples.catalog import example_matrices

ORDER, MODES = 30, 10


def beam(bench: Bench) -> list[Table]:
    model = f"example:elastic-beam,grid={bench.sized(8, 2)}"
    if not (modes := run_peer(bench, "scipy-modes", model, 80).values):
        raise RuntimeError("SciPy did not find the reference modes in time.")
    natural = np.sqrt(np.sort(modes["squares"]))
    high = 1.02 * natural[MODES - 1]
    omega = np.union1d(np.linspace(0, high, 2000), natural[:MODES])
    exact = _response(model, modes, omega)

    def errors(rom: pmor.ReducedModel | None) -> list[str]:
        if rom is None:
            return [scientific(None)] * 2
        wrong, gain = gains(rom.frequency_response(omega) - exact), gains(exact)
        return [scientific(wrong.max() / gain.max()), scientific((wrong / gain).max())]

    table = Comparison("error / peak gain: peer, 2 ranks", "error / gain there: peer, 2 ranks")
    runs = bench.one_and_two(model, "--order", ORDER, "--band", 0, high)
    for task, limit in bench.sized(
        {"pymor-arnoldi": None, "pymor-modal": 40}, {"pymor-arnoldi": None, "pymor-modal": 5}
    ).items():
        peer = run_peer(bench, task, model, ORDER, limit)
        theirs = errors(pmor.ReducedModel(**peer.values) if peer.values else None)
        pairs = zip(theirs, errors(runs[1].result.rom), strict=True)
        table.compare(model, peer, runs, *map(", ".join, pairs))
    return [table]


def _response(model: str, modes: dict[str, np.ndarray], omega: np.ndarray) -> np.ndarray:
    """Exact for the given modes. The others respond as they would without mass."""
    alpha, beta = example_matrices(model)["rayleigh"]
    s, squares, B, C = 1j * omega[:, None, None], modes["squares"], modes["B"], modes["C"]
    rest = (modes["static"] - C / squares @ B) / (1 + beta * s)
    return C / (s * s + alpha * s + (1 + beta * s) * squares) @ B + rest
