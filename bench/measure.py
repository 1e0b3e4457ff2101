"""Timing whole commands, ours and the peers', with one thread a process."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

import pmor_parallel as pmor
from pmor_parallel.core.rows import RowSource, Transposed
from pmor_parallel.examples.catalog import PREFIX, example_matrices
from pmor_parallel.jobs.mpiexec import launch_environment, mpiexec_command

CHECKOUT = Path(__file__).resolve().parents[1]
MODELS = Path(os.environ.get("PMOR_MODELS", CHECKOUT.parent / "shared" / "models"))
PEER_PACKAGES = ("pymor==2026.1.*", "slycot")
_THREADS = ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_ONE_THREAD = {**os.environ, **dict.fromkeys(_THREADS, "1")}


@dataclass(frozen=True)
class Run:
    seconds: float
    result: pmor.Result

    @property
    def memory(self) -> float:
        """The peak of the busiest rank, in MiB."""
        return max(self.result.details["peak_memory_mib"])


@dataclass(frozen=True)
class PeerRun:
    seconds: float
    #: What the peer computed; None if it passed its time limit.
    values: dict[str, np.ndarray] | None

    def __str__(self) -> str:
        return f"{'' if self.values else '> '}{self.seconds:.1f} s"

    def over(self, ours: Run) -> str:
        return f"{'' if self.values else '> '}{self.seconds / ours.seconds:.1f}×"


class Bench:
    def __init__(self, repeats: int, peer_limit: float) -> None:
        self.repeats, self.peer_limit = repeats, peer_limit
        self._scratch = tempfile.TemporaryDirectory(prefix="pmor-bench-")
        self.scratch = Path(self._scratch.name)

    def ours(self, model: str, *flags: object, ranks: int = 1) -> Run:
        """One `launch/pmor reduce`, from start to exit."""
        out = self.scratch / "out"
        command = [CHECKOUT / "launch" / "pmor", "reduce", located(model), "-o", out, *flags]
        words = [*map(str, command), "--ranks", str(ranks)]
        started = time.perf_counter()
        done = subprocess.run(words, env=_ONE_THREAD, capture_output=True, text=True)
        seconds = time.perf_counter() - started
        if done.returncode:
            raise SystemExit(done.stderr)
        return Run(seconds, pmor.load_result(out))

    def one_and_two(self, model: str, *flags: object) -> list[Run]:
        """Median times on one and on two ranks, taken in turn so that drift hits both alike."""
        runs = [[self.ours(model, *flags, ranks=n) for n in (1, 2)] for _ in range(self.repeats)]
        return [
            Run(statistics.median(run.seconds for run in same), same[0].result)
            for same in zip(*runs, strict=True)
        ]

    def on_ranks(self, ranks: int, script: str, *arguments: object) -> Any:
        """What a script of this folder prints as JSON under mpiexec."""
        program = [sys.executable, CHECKOUT / "bench" / script, *arguments]
        environment = {**launch_environment(ranks), **_ONE_THREAD}
        command = [*mpiexec_command(ranks), *map(str, program)]
        return json.loads(subprocess.check_output(command, env=environment))

    def idle_memory(self, ranks: int) -> float:
        return self.ours("example:heat2d,grid=4", "--solver", "adi", ranks=ranks).memory

    def peer(self, task: str, model: str, order: int, limit: float | None = None) -> PeerRun:
        """One task of `peer.py` in the peers' own venv, from start to exit."""
        out, limit = self.scratch / "peer.npz", min(limit or self.peer_limit, self.peer_limit)
        script = CHECKOUT / "bench" / "peer.py"
        command = [_peer_python(), script, task, self._as_file(model), str(order), out]
        started = time.perf_counter()
        try:
            subprocess.run(command, env=_peer_environment(), timeout=limit, check=True)
        except subprocess.TimeoutExpired:
            return PeerRun(limit, None)
        return PeerRun(time.perf_counter() - started, dict(np.load(out)))

    def _as_file(self, model: str) -> str:
        if not model.startswith(PREFIX):
            return located(model)
        path = self.scratch / "model.mat"
        given = example_matrices(model).items()
        scipy.io.savemat(path, {name: whole(M) for name, M in given if M is not None})
        return str(path)


def located(model: str) -> str:
    return model if model.startswith(PREFIX) else str(MODELS / model)


def reference_hsv(model: str) -> np.ndarray | None:
    values = json.loads((MODELS / "hankel_singular_values.json").read_text()).get(Path(model).stem)
    return None if values is None else np.array(values)


def hsv_error(values: np.ndarray, reference: np.ndarray, count: int) -> str:
    return f"{abs(values[:count] / reference[:count] - 1).max():.0e}"


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(title: str, *cells: str) -> None:
    print(f"\n{title}\n")
    print_row(*cells)
    print("|" + "---|" * len(cells))


def whole(matrix: Any) -> Any:
    if isinstance(matrix, Transposed):
        return whole(matrix.source).T
    return matrix.rows(0, matrix.shape[0]) if isinstance(matrix, RowSource) else matrix


def _peer_environment() -> dict[str, str]:
    return {name: value for name, value in _ONE_THREAD.items() if name != "PYTHONPATH"}


@cache
def _peer_python() -> Path:
    """The peers want current NumPy and SciPy, so they get a venv of their own."""
    venv = Path(os.environ.get("PMOR_PEER_VENV", CHECKOUT / ".pmor" / "peers"))
    python, environment = venv / "bin" / "python", _peer_environment()
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", venv], check=True, env=environment)
    install = [python, "-m", "pip", "install", "--quiet", *PEER_PACKAGES]
    subprocess.run(install, check=True, env=environment, stdout=sys.stderr)
    return python
