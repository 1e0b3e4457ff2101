"""A million states, the iterative path, and what each of several ranks uses."""

from __future__ import annotations

import os
import time
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import pmor_parallel as pmor
from bench.measure import Bench, Run, hsv_error, print_header, print_row

_RANKS = (1, 2, 4, 8)
_SHARED = {"example:heat3d,grid=50": "amg", "example:heat3d,grid=40": "mumps"}


@dataclass(frozen=True)
class CountedRun(Run):
    """Each list has an entry for each rank."""

    cpu_seconds: list[float]
    #: As PETSc counts them, which leaves out NumPy and hypre, and is wrong for MUMPS.
    flops: list[float]
    #: Empty unless the MPI is Open MPI.
    bytes_sent: list[int]


def million_2d(bench: Bench) -> None:
    small, large = _sizes(bench, "heat2d", (316, 1000), ranks=2)
    print(
        f"\nTen times the states: {large.seconds / small.seconds:.1f}× the time, "
        f"{sum(large.cpu_seconds) / sum(small.cpu_seconds):.1f}× the CPU time, "
        f"{large.memory / small.memory:.1f}× the memory"
    )


def million_3d(bench: Bench) -> None:
    _sizes(bench, "heat3d", (100,), ranks=1)


def crossover(bench: Bench) -> None:
    print_header(
        "Factorizing against multigrid, on 1 rank",
        *("model", "CPU: direct, amg", "MiB: direct, amg", "HSV difference"),
    )
    for model in ("heat3d,grid=30", "heat3d,grid=40", "heat3d,grid=50", "heat2d,grid=316"):
        runs = direct, amg = [
            _counted(bench, f"example:{model}", 1, "--linear-solver", solver)
            for solver in ("cholmod", "amg")
        ]
        print_row(
            model,
            ", ".join(f"{run.cpu_seconds[0]:.1f} s" for run in runs),
            ", ".join(f"{run.memory:.0f}" for run in runs),
            hsv_error(amg.result.hsv, direct.result.hsv, direct.result.rom.order),
        )


def by_ranks(bench: Bench) -> None:
    print_header(
        "One group; the least and the most of any rank",
        *("model", "solver", "ranks", "MiB above idle", "share of 1 rank's", "GFlop", "CPU s"),
        "MiB sent",
    )
    idle = {
        n: _counted(bench, "example:heat2d,grid=4", n, "--solver", "adi").memory for n in _RANKS
    }
    for model, solver in _SHARED.items():
        single = None
        for ranks in _RANKS:
            run = _counted(bench, model, ranks, "--linear-solver", solver, "--group-size", ranks)
            used = [peak - idle[ranks] for peak in run.result.details["peak_memory_mib"]]
            single = single or max(used)
            print_row(
                *(model, solver, ranks, _span(used), f"{max(used) / single:.0%}"),
                *(
                    _span(run.flops if solver == "amg" else [], 1e9, 1),
                    _span(run.cpu_seconds, 1, 1),
                ),
                _span(run.bytes_sent, 2**20),
            )


def _sizes(bench: Bench, example: str, grids: tuple[int, ...], ranks: int) -> list[CountedRun]:
    print_header(
        f"{example} with default options, on {ranks} rank(s)",
        *("n", "solver", "order", "factor columns", "time", "CPU, all ranks", "MiB, busiest rank"),
    )
    runs = []
    for grid in grids:
        runs.append(run := _counted(bench, f"example:{example},grid={grid}", ranks))
        details = run.result.details
        print_row(
            *(run.result.n, ", ".join(details["linear_solver"]["packages"]), run.result.rom.order),
            *(details["factor_columns"], f"{run.seconds:.1f} s", f"{sum(run.cpu_seconds):.1f} s"),
            round(run.memory),
        )
    return runs


def _counted(bench: Bench, model: str, ranks: int, *flags: object) -> CountedRun:
    out, traffic = bench.scratch / "out", bench.scratch / "traffic"
    monitoring = {
        "OMPI_MCA_pml_monitoring_enable": "1",
        "OMPI_MCA_pml_monitoring_enable_output": "3",
        "OMPI_MCA_pml_monitoring_filename": str(traffic),
        "OMPI_MCA_pml": "ob1,monitoring",
        "OMPI_MCA_mpi_yield_when_idle": "1",
    }
    started = time.perf_counter()
    with patch.dict(os.environ, monitoring):
        costs = bench.on_ranks(ranks, "rank_costs.py", "reduce", model, "-o", out, *flags)
    seconds = time.perf_counter() - started
    profiles = [Path(f"{traffic}.{rank}.prof") for rank in range(ranks)]
    return CountedRun(
        seconds,
        pmor.load_result(out),
        [cost["cpu"] for cost in costs],
        [cost["flops"] for cost in costs],
        [_bytes_sent(profile) for profile in profiles if profile.exists()],
    )


def _bytes_sent(profile: Path) -> int:
    """To other ranks. Lines "E, sender, receiver, 8 bytes, …" include the collective calls."""
    rows = [line.split("\t") for line in profile.read_text().splitlines()]
    return sum(int(row[3].split()[0]) for row in rows if row[0] == "E" and row[1] != row[2])


def _span(values: list[float] | list[int], unit: float = 1, digits: int = 0) -> str:
    ends = [f"{value / unit:.{digits}f}" for value in sorted(values)]
    return "–".join(dict.fromkeys(ends[:1] + ends[-1:])) or "–"
