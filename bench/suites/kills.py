"""Kill one rank at random moments, and resume."""

from __future__ import annotations

import os
import random
import signal
import subprocess
import time
from pathlib import Path

import numpy as np

import pmor_parallel as pmor
from bench.measure import ONE_THREAD, Bench, reduce_command
from bench.references import gains
from bench.tables import Table, scientific, seconds

ORDER, RANKS = 30, 2


def kills(bench: Bench) -> list[Table]:
    model, wanted = bench.sized(("example:heat2d,grid=200", 10), ("example:heat2d,grid=60", 2))
    flags, out = ("--order", ORDER, "--checkpoint-interval", 0), bench.scratch / "killed"
    whole, omega = bench.ours(model, *flags, ranks=RANKS), np.geomspace(1, 1e5, 30)
    exact = whole.result.rom.frequency_response(omega)
    command = reduce_command(model, out, *flags, "--ranks", RANKS, "--quiet")
    rng, found = random.Random(0), []
    for _ in range(5 * wanted):  # a moment may fall before the ranks start, or after they end
        ending = _kill_a_rank(command, rng.uniform(0.2, 1) * whole.seconds, rng)
        if ending is None:
            continue
        subprocess.run(
            [*command, "--resume"], env=ONE_THREAD, check=True, stdout=subprocess.DEVNULL
        )
        result = pmor.load_result(out)
        hsv = abs(result.hsv[:ORDER] / whole.result.hsv[:ORDER] - 1).max()
        response = gains(result.rom.frequency_response(omega) - exact).max() / gains(exact).max()
        found.append((ending, hsv, response, "resumed" in result.details))
        if len(found) == wanted:
            break
    else:
        raise RuntimeError(f"Only {len(found)} of {wanted} kills found a running job.")
    table = Table(
        *("n", "kills", "of them after a checkpoint", "from the kill to the job's end"),
        *("HSV difference", "response difference / peak gain"),
    )
    ending, hsv, response, _ = np.max(found, axis=0)
    resumed = sum(kill[-1] for kill in found)
    table.add(whole.result.n, wanted, resumed, seconds(ending), *map(scientific, (hsv, response)))
    return [table]


def _kill_a_rank(command: list[str], moment: float, rng: random.Random) -> float | None:
    """The seconds until the job has ended, or None if its ranks were not running at that moment."""
    silent = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    with subprocess.Popen(command, env=ONE_THREAD, **silent) as job:
        time.sleep(moment)
        try:
            if len(ranks := _leaves(job.pid)) != RANKS:
                return None
            os.kill(rng.choice(ranks), signal.SIGKILL)
        except (FileNotFoundError, ProcessLookupError):
            return None
        killed = time.perf_counter()
        has_failed = job.wait() != 0
        return time.perf_counter() - killed if has_failed else None


def _leaves(pid: int) -> list[int]:
    """The processes under this one that have no children: under `pmor`, its ranks."""
    files = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for file in files for child in file.read_text().split()]
    return [leaf for child in children for leaf in _leaves(child) or [child]]
