"""What each of several ranks uses, when all of them share each solve."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import pmor_parallel as pmor
from bench.measure import Bench
from bench.tables import Table


class Costs(NamedTuple):
    """Each list has an entry for each rank."""

    n: int
    memory: list[float]
    cpu_seconds: list[float]
    #: As PETSc counts them, which leaves out NumPy and hypre, and is wrong for MUMPS.
    flops: list[float]
    #: Empty unless the MPI is Open MPI.
    bytes_sent: list[int]


def by_ranks(bench: Bench) -> list[Table]:
    table = Table(
        *("linear solver", "n", "ranks", "MiB idle", "MiB above idle", "busiest / 1 rank"),
        *("GFlop", "CPU s", "MiB sent"),
    )
    idle = {
        ranks: max(_costs(bench, "example:heat2d,grid=4", ranks, "--solver", "adi").memory)
        for ranks in bench.sized((1, 2, 4, 8), (1, 2))
    }
    for solver, grid in bench.sized({"amg": 50, "mumps": 40}, {"amg": 10, "mumps": 10}).items():
        single = None
        for ranks, base in idle.items():
            flags = "--linear-solver", solver, "--group-size", ranks
            costs = _costs(bench, f"example:heat3d,grid={grid}", ranks, *flags)
            used = [peak - base for peak in costs.memory]
            single = single or max(used)
            table.add(
                *(f"`{solver}`", costs.n, ranks, round(base), _span(used)),
                f"{max(used) / single:.0%}",
                _span(costs.flops, 1e9, 1) if solver == "amg" else None,
                *(_span(costs.cpu_seconds, 1, 1), _span(costs.bytes_sent, 2**20)),
            )
    return [table]


def _costs(bench: Bench, model: str, ranks: int, *flags: object) -> Costs:
    folder = Path(tempfile.mkdtemp(dir=bench.scratch))
    monitoring = {
        "OMPI_MCA_pml_monitoring_enable": "1",
        "OMPI_MCA_pml_monitoring_enable_output": "3",
        "OMPI_MCA_pml_monitoring_filename": str(folder / "traffic"),
        "OMPI_MCA_pml": "ob1,monitoring",
        "OMPI_MCA_mpi_yield_when_idle": "1",
    }
    words = "reduce", model, "-o", folder / "out", "--quiet", *flags
    costs = bench.on_ranks(ranks, "rank_costs.py", *words, **monitoring)
    result = pmor.load_result(folder / "out")
    return Costs(
        result.n,
        result.details["peak_memory_mib"],
        [cost["cpu"] for cost in costs],
        [cost["flops"] for cost in costs],
        [_bytes_sent(profile) for profile in folder.glob("traffic.*.prof")],
    )


def _bytes_sent(profile: Path) -> int:
    """To other ranks. Lines "E, sender, receiver, 8 bytes, …" include the collective calls."""
    rows = [line.split("\t") for line in profile.read_text().splitlines()]
    return sum(int(row[3].split()[0]) for row in rows if row[0] == "E" and row[1] != row[2])


def _span(values: Iterable[float], unit: float = 1, digits: int = 0) -> str | None:
    ends = [f"{value / unit:.{digits}f}" for value in sorted(values)]
    return "–".join(dict.fromkeys(ends[:1] + ends[-1:])) or None
