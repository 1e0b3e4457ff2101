"""The nonlinear methods on the RC ladder: their errors, and what a simulation of each costs."""

import statistics
import time

import pmor_parallel as pmor
from bench.measure import Bench, print_header, print_row

TEST = "(cos(2*pi*t/10) + 1) / 2"
ORDERS = {
    "pod-deim": 10,
    "tpwl": 10,
    "quadratic": 10,
    "bilinear": 20,
    "variational": 20,
    "linearize": 10,
}


def errors(bench: Bench) -> None:
    print_header("Errors on the RC ladder", "method", "order", "error", "at a tenth of the input")
    for method, order in ORDERS.items():
        tests = (_reduced(bench, 1000, method, size).details["test"] for size in (1, 0.1))
        print_row(method, order, *(f"{test['max_relative_error']:.1e}" for test in tests))


def simulation_times(bench: Bench) -> None:
    print_header(
        "One simulation", "n", "full", "pod-deim", "tpwl", "full / pod-deim", "full / tpwl"
    )
    sizes, methods = (1000, 100_000), ("pod-deim", "tpwl")
    results = [_reduced(bench, n, method) for n in sizes for method in methods]
    # In turn, so that drift hits all alike.
    rounds = [[*map(_seconds, results)] for _ in range(5 * bench.repeats)]
    medians = iter(map(statistics.median, zip(*rounds, strict=True)))
    for n in sizes:
        full = bench.on_ranks(1, "nonlinear_full.py", f"example:rc-ladder,n={n}", TEST)
        own = [next(medians) for _ in methods]
        times = (f"{1e3 * seconds:.0f} ms" for seconds in own)
        print_row(n, f"{full:.2f} s", *times, *(f"{full / seconds:.0f}×" for seconds in own))


def _reduced(bench: Bench, n: int, method: str, size: float = 1) -> pmor.Result:
    flags = "--method", method, "--order", ORDERS[method], "--train", size, "--t-end", 10
    return bench.ours(f"example:rc-ladder,n={n}", *flags, "--test", f"{size} * {TEST}").result


def _seconds(result: pmor.Result) -> float:
    started = time.perf_counter()
    pmor.simulate(result, TEST, 10)
    return time.perf_counter() - started
