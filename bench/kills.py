"""Kill one rank at random moments, and resume."""

import os
import random
import signal
import subprocess
import time
from pathlib import Path

import numpy as np

import pmor_parallel as pmor
from bench.measure import CHECKOUT, Bench, print_header, print_row

MODEL, FLAGS, KILLS = "example:heat2d,grid=200", ("--order", "30"), 10


def kills(bench: Bench) -> None:
    whole = bench.ours(MODEL, *FLAGS, ranks=2)
    print_header(
        f"SIGKILL to one of 2 ranks; {MODEL}, a checkpoint after every round",
        *("killed at", "ended after", "resumed", "HSV difference", "response difference"),
    )
    rng, out, done = random.Random(0), bench.scratch / "killed", 0
    command = [CHECKOUT / "launch" / "pmor", "reduce", MODEL, "-o", out, *FLAGS, "--ranks", "2"]
    command += ["--checkpoint-interval", "0", "--quiet"]
    while done < KILLS:
        moment = rng.uniform(0.3, 1.2 * whole.seconds)
        job = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        time.sleep(moment)
        if not (ranks := _ranks_under(job.pid)):
            job.wait()
            continue
        os.kill(rng.choice(ranks), signal.SIGKILL)
        killed = time.perf_counter()
        job.wait()
        ending = time.perf_counter() - killed
        subprocess.run([*command, "--resume"], check=True, stdout=subprocess.DEVNULL)
        result, omega = pmor.load_result(out), np.geomspace(1, 1e5, 30)
        own, wanted = (r.rom.frequency_response(omega) for r in (result, whole.result))
        print_row(
            *(f"{moment:.1f} s", f"{ending:.1f} s", "resumed" in result.details),
            f"{abs(result.hsv[:30] / whole.result.hsv[:30] - 1).max():.0e}",
            f"{abs(own - wanted).max() / abs(wanted).max():.0e}",
        )
        done += 1


def _ranks_under(pid: int) -> list[int]:
    """The grandchildren of `pmor`, whose child is mpiexec."""

    def children(parent: int) -> list[int]:
        files = Path(f"/proc/{parent}/task").glob("*/children")
        return [int(child) for file in files for child in file.read_text().split()]

    return [rank for launcher in children(pid) for rank in children(launcher)]
