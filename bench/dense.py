"""Balanced truncation of dense models by the sign function."""

import numpy as np
import scipy.io

from bench.measure import Bench, hsv_error, print_header, print_row, whole
from pmor_parallel.examples.catalog import example_matrices

ORDER = 20
EXAMPLES = ("convdiff2d", "heat2d")
FLAGS = ("--order", ORDER, "--solver", "sign")


def against_slicot(bench: Bench) -> None:
    print_header(
        f"Dense balanced truncation against SLICOT's AB09AD: n = 2025, order {ORDER}",
        *("model, in random orthogonal coordinates", "SLICOT", "1 rank", "2 ranks"),
        *("SLICOT / 1 rank", "HSV difference"),
    )
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((2025, 2025)))[0]
    for name in EXAMPLES:
        A, B, C = map(whole, example_matrices(f"{name},grid=45").values())
        path = str(bench.scratch / "dense.mat")
        scipy.io.savemat(path, {"A": Q.T @ (A @ Q), "B": Q.T @ B, "C": C @ Q})
        peer = bench.peer("slicot-bt", path, ORDER)
        one, two = bench.one_and_two(path, *FLAGS)
        difference = hsv_error(one.result.hsv, peer.values["hsv"], ORDER) if peer.values else "–"
        print_row(
            name, peer, f"{one.seconds:.2f} s", f"{two.seconds:.2f} s", peer.over(one), difference
        )


def scaling(bench: Bench) -> None:
    print_header(
        "The sign function at n = 4096",
        *("model", "1 rank", "2 ranks", "1 / 2 ranks"),
        *("MiB above idle, 1 rank", "busiest of 4 ranks", "share"),
    )
    for name in EXAMPLES:
        model = f"example:{name},grid=64"
        one, two = bench.one_and_two(model, *FLAGS)
        single = one.memory - bench.idle_memory(1)
        shared = bench.ours(model, *FLAGS, ranks=4).memory - bench.idle_memory(4)
        print_row(
            *(name, f"{one.seconds:.1f} s", f"{two.seconds:.1f} s"),
            *(f"{one.seconds / two.seconds:.2f}×", round(single), round(shared)),
            f"{shared / single:.0%}",
        )
    print_header("One inversion at n = 4096", "ranks", "GFlop/s", "GEMM's GFlop/s", "share")
    for ranks in (1, 2):
        rates = bench.on_ranks(ranks, "inversion.py", 4096)
        inversion, gemm = rates["inversion"], rates["gemm"]
        print_row(ranks, round(inversion), round(gemm), f"{inversion / gemm:.0%}")


def hierarchical(bench: Bench) -> None:
    print_header(
        "Fractional diffusion", "n", "sign", "hsign", "MiB: sign, hsign", "HSV difference / σ₁"
    )
    for n in (2048, 4096, 8192):
        model = f"example:fractional,n={n}"
        runs = [bench.ours(model, "--order", 8, "--solver", name) for name in ("sign", "hsign")]
        dense, own = (run.result.hsv[:8] for run in runs)
        memory = ", ".join(f"{run.memory:.0f}" for run in runs)
        difference = f"{abs(own - dense).max() / dense[0]:.0e}"
        print_row(n, *(f"{run.seconds:.1f} s" for run in runs), memory, difference)
    for n in (16384, 32768, 65536):
        run = bench.ours(f"example:fractional,n={n}", "--order", 8)
        print_row(n, "–", f"{run.seconds:.1f} s", f"–, {run.memory:.0f}", "–")
