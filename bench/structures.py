"""A three-dimensional elastic beam, on the band of its first ten modes."""

import numpy as np

import pmor_parallel as pmor
from bench.measure import Bench, print_header, print_row
from pmor_parallel.examples.catalog import example_matrices

MODEL, ORDER, MODES = "example:elastic-beam,grid=8", 30, 10


def beam(bench: Bench) -> None:
    modes = bench.peer("scipy-modes", MODEL, 80).values
    if modes is None:
        raise SystemExit("SciPy did not find the reference modes in time.")
    natural = np.sqrt(np.sort(modes["squares"]))
    high = 1.02 * natural[MODES - 1]
    omega = np.union1d(np.linspace(0, high, 2000), natural[:MODES])
    exact = _response(modes, omega)

    def errors(rom: pmor.ReducedModel) -> tuple[float, float]:
        wrong, gains = (
            np.linalg.norm(G, 2, axis=(1, 2))
            for G in (rom.frequency_response(omega) - exact, exact)
        )
        return wrong.max() / gains.max(), (wrong / gains).max()

    print_header(
        f"{MODEL} to order {ORDER}, from 0 to {high:.0f} rad/s",
        *("method", "time", "error / peak gain", "largest error / gain there"),
    )
    runs = bench.one_and_two(MODEL, "--order", ORDER, "--band", 0, high)
    for ranks, run in enumerate(runs, 1):
        shown = (f"{error:.1e}" for error in errors(run.result.rom))
        print_row(f"pmor, {ranks} rank{'s' * (ranks > 1)}", f"{run.seconds:.2f} s", *shown)
    for task in ("pymor-arnoldi", "pymor-modal"):
        peer = bench.peer(task, MODEL, ORDER, limit=60)
        found = errors(pmor.ReducedModel(**peer.values)) if peer.values else (np.nan, np.nan)
        print_row(task, f"{peer}, {peer.over(runs[0])}", *(f"{error:.1e}" for error in found))


def _response(modes: dict[str, np.ndarray], omega: np.ndarray) -> np.ndarray:
    """Exact for the given modes. The others respond as they would without mass."""
    alpha, beta = example_matrices(MODEL)["rayleigh"]
    s, squares, B, C = 1j * omega[:, None, None], modes["squares"], modes["B"], modes["C"]
    rest = (modes["static"] - C / squares @ B) / (1 + beta * s)
    return C / (s * s + alpha * s + (1 + beta * s) * squares) @ B + rest
