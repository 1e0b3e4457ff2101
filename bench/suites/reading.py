"""Reading a MatrixMarket file, against the current SciPy of the peers' venv."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np

from bench import peers
from bench.measure import CHECKOUT, ONE_THREAD, PROGRAMS, Bench
from bench.tables import Table, seconds, times


def matrix_market(bench: Bench) -> list[Table]:
    table = Table("reader", "entries", "time", "over SciPy's", "MiB added")
    theirs = {**peers.ENVIRONMENT, "PYTHONPATH": str(CHECKOUT)}
    readers = {
        "`mmread` of the peers' SciPy": (peers.python(), "scipy", theirs),
        "pmor": (sys.executable, "pmor", ONE_THREAD),
        "pmor on the peers' SciPy": (peers.python(), "pmor", theirs),
    }
    path, n, blocks = bench.scratch / "A.mtx", bench.sized(10**6, 10**4), 10
    _write(path, n, blocks)
    turns = [[_run(*reader, path) for reader in readers.values()] for _ in range(bench.repeats)]
    medians = [statistics.median(run[0] for run in runs) for runs in zip(*turns, strict=True)]
    for name, time, (_, memory) in zip(readers, medians, turns[0], strict=True):
        table.add(name, n * blocks, seconds(time), times(time / medians[0]), round(memory))
    return [table]


def _write(path: Path, n: int, blocks: int) -> None:
    """One block of n random entries, repeated."""
    rng = np.random.default_rng(0)
    entries = zip(
        *rng.integers(1, n + 1, (2, n)).tolist(), rng.normal(size=n).tolist(), strict=True
    )
    block = "".join(f"{row} {column} {value:.16e}\n" for row, column, value in entries)
    with path.open("w") as stream:
        stream.write(f"%%MatrixMarket matrix coordinate real general\n{n} {n} {blocks * n}\n")
        stream.writelines([block] * blocks)


def _run(python: Path | str, reader: str, environment: dict[str, str], path: Path) -> list[float]:
    command = [python, PROGRAMS / "read_matrix.py", reader, path]
    return json.loads(subprocess.check_output(command, env=environment))
