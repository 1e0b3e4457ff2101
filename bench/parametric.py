"""Parametric reduction, beside the published figures. Errors come from SciPy's sparse LU."""

import time
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import pmor_parallel as pmor
from bench.measure import Bench, Run, located, print_header, print_row, whole
from pmor_parallel.core.formulas import parse_formula
from pmor_parallel.examples.catalog import PREFIX, example_matrices
from pmor_parallel.formats.reading import read_model

ANEMOMETER = "anemometer.toml"
INTERPOLATION = ("--method", "bt-interpolation", "--points")
SIX_POINTS = [
    f"p0={p0},p1={p1},p2={p2}"
    for p0, p1, p2 in [
        (0.8, 0.5, 0.5), (0.8, 0, 0.5), (0.8, 1, 0.5), (0.1, 0.5, 0.5), (0.1, 0, 1), (0.1, 1, 1)
    ]
]  # fmt: skip


def anemometer(bench: Bench) -> None:
    print_header("The anemometer", "method", "order", "local orders", "error", "1 rank", "2 ranks")
    omega = np.array([0, 1e1, 1e2, 1e3, 1e4])
    runs = bench.one_and_two(ANEMOMETER, *INTERPOLATION, 12, "--tol", 1e-4)
    default = bench.ours(ANEMOMETER, "--tol", 1e-4)
    for name, run, two in (("12 points", *runs), ("default", default, None)):
        error = _errors(ANEMOMETER, run, omega, 8)[0].max()
        times = f"{run.seconds:.1f} s", f"{two.seconds:.1f} s" if two else "–"
        print_row(name, run.result.order, _local_orders(run), f"{error:.1e}", *times)
    omega, velocities = np.geomspace(1e-2, 1e6, 100), np.linspace(0, 1, 1000)
    started = time.perf_counter()
    default.result.rom.frequency_response(omega, velocity=velocities)
    sweep = time.perf_counter() - started
    full = 1e5 * bench.on_ranks(1, "parametric_solves.py", located(ANEMOMETER))
    print(
        f"\n100 × 1000 responses: {sweep:.2f} s; the full model {full:.0f} s, {full / sweep:.0f}×"
    )


def published(bench: Bench) -> None:
    print_header(
        "Parametric examples",
        *("model", "request", "order", "local orders", "estimate", "error", "error / own gain"),
        *("published", "time"),
    )
    grid = np.append(0, np.geomspace(1e-1, 1e4, 15))
    cases = [
        ("example:convdiff-1p", (*INTERPOLATION, 6, "--tol", 1e-4), grid, "3 or 4; error 3.3e-5"),
        ("example:convdiff-2p", ("--method", "sparse-grid", "--level", 1, "--tol", 1e-4), grid,
         "5 points of order 3; estimate 1.8e-4"),
        ("example:convdiff-3p", ("--method", "irka", "--order", 21, "--at", *SIX_POINTS), grid,
         "order 21"),
        ("thermal_chip.toml", ("--rtol", 1e-3), np.append(0, np.geomspace(1e-4, 1e3, 8)), "–"),
        ("secm.toml", ("--rtol", 1e-3), np.append(0, np.geomspace(1e-3, 1e3, 4)), "–"),
    ]  # fmt: skip
    for model, flags, omega, figure in cases:
        run = bench.ours(model, *flags)
        errors, peaks = _errors(model, run, omega, 50)
        print_row(
            *(model, " ".join(map(str, flags[:6])), run.result.order, _local_orders(run)),
            *(f"{x:.1e}" for x in (run.result.error_bound, errors.max(), (errors / peaks).max())),
            *(figure, f"{run.seconds:.1f} s"),
        )


def _local_orders(run: Run) -> str:
    orders = run.result.details.get("local_orders")
    return f"{min(orders)} to {max(orders)}" if orders else "–"


def _errors(model: str, run: Run, omega: np.ndarray, count: int) -> np.ndarray:
    """The largest error and gain at the corners, and at that many random points."""
    rom: pmor.ParametricModel = run.result.rom
    box, found, given = rom.parameters, [], _arguments(model)
    units = np.random.default_rng(0).random((count, len(box)))
    for point in np.vstack([box.corners(), box.from_unit(units)]):
        A, B, C, E = (_at(given.get(name), box.named(point)) for name in "ABCE")
        E = scipy.sparse.identity(A.shape[0]) if E is None else E
        B = scipy.sparse.csr_matrix(B).toarray() + 0j
        solves = (scipy.sparse.linalg.splu((1j * w * E - A).tocsc()).solve(B) for w in omega)
        exact = np.array([C @ X for X in solves])
        wrong = exact - rom.frequency_response(omega, **box.named(point))
        found.append([np.linalg.norm(G, 2, axis=(1, 2)).max() for G in (wrong, exact)])
    return np.array(found).T


def _arguments(model: str) -> dict[str, Any]:
    if model.startswith(PREFIX):
        return example_matrices(model)
    data = read_model(located(model))
    return data.dependence.arguments(data.matrices)


def _at(given: Any, values: dict[str, float]) -> Any:
    if not isinstance(given, list):
        return whole(given)
    return sum(float(parse_formula(text, values)(**values)) * whole(M) for M, text in given)
