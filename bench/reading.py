"""Reading a MatrixMarket file, against the current SciPy of the peers' venv."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np

from bench.measure import CHECKOUT, Bench, _peer_environment, _peer_python, print_header, print_row

_TIMED = """
import sys, time
from pathlib import Path
{}
def peak():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
before, started = peak(), time.perf_counter()
read(Path(sys.argv[1]))
print(time.perf_counter() - started, peak() - before)
"""
_SCIPY = "import scipy.sparse; from scipy.io import mmread as read"
_OURS = """from pmor_parallel.formats.reading.matrix_market import read_matrix_market
read = lambda path: read_matrix_market(path, [])"""


def matrix_market(bench: Bench) -> None:
    print_header("MatrixMarket", "entries", "reader", "time", "over SciPy's", "memory")
    peer = {**_peer_environment(), "PYTHONPATH": str(CHECKOUT)}
    readers = {
        "current SciPy": (_peer_python(), _SCIPY, peer),
        "pmor": (sys.executable, _OURS, dict(os.environ)),
        "pmor on current SciPy": (_peer_python(), _OURS, peer),
    }
    for millions in (1, 10):
        path = bench.scratch / "A.mtx"
        _write(path, millions)
        rounds = [
            [_run(*reader, path) for reader in readers.values()] for _ in range(bench.repeats)
        ]
        seconds = [statistics.median(run[0] for run in runs) for runs in zip(*rounds, strict=True)]
        for name, time, (_, memory) in zip(readers, seconds, rounds[0], strict=True):
            shown = f"{time:.2f} s", f"{time / seconds[0]:.1f}×", f"{memory:.0f} MiB"
            print_row(f"{millions} million", name, *shown)


def _write(path: Path, millions: int, n: int = 10**6) -> None:
    """One block of a million random entries, repeated."""
    rng = np.random.default_rng(0)
    entries = zip(
        *rng.integers(1, n + 1, (2, n)).tolist(), rng.normal(size=n).tolist(), strict=True
    )
    block = "".join(f"{row} {column} {value:.16e}\n" for row, column, value in entries)
    with path.open("w") as stream:
        stream.write(f"%%MatrixMarket matrix coordinate real general\n{n} {n} {millions * n}\n")
        stream.writelines([block] * millions)


def _run(python: Path | str, reader: str, environment: dict[str, str], path: Path) -> list[float]:
    command = [python, "-c", _TIMED.format(reader), path]
    return list(map(float, subprocess.check_output(command, env=environment, cwd=CHECKOUT).split()))
