"""Balanced truncation of sparse models by ADI."""

from bench.measure import Bench, hsv_error, print_header, print_row, reference_hsv

ORDER = 40
CASES = {
    "rail_79841.mat": ORDER,
    "rail_20209.mat": ORDER,
    "example:convdiff2d,grid=300": ORDER,
    "example:heat3d,grid=30": ORDER,
    "example:heat2d,grid=300,inputs=1,outputs=1": 10,
}
# Seconds after which the gap is plain, and waiting longer would only slow the suite.
PEER_LIMITS = {"example:heat3d,grid=30": 90.0}


def speed(bench: Bench) -> None:
    print_header(
        "Sparse balanced truncation against pyMOR",
        *("model", "order", "pyMOR", "1 rank", "2 ranks", "pyMOR / 1 rank", "pyMOR / 2 ranks"),
        *("1 / 2 ranks", "HSV error: pyMOR, 1 rank, 2 ranks", "MiB, 1 rank"),
    )
    for model, order in CASES.items():
        peer = bench.peer("pymor-bt", model, order, PEER_LIMITS.get(model))
        one, two = bench.one_and_two(model, "--order", order)
        reference = reference_hsv(model)
        if reference is None:  # ask for every value above rounding
            reference = bench.ours(model, "--order", 1000).result.hsv
        found = [peer.values and peer.values["hsv"], one.result.hsv, two.result.hsv]
        errors = ["–" if hsv is None else hsv_error(hsv, reference, order) for hsv in found]
        print_row(
            *(model, order, peer, f"{one.seconds:.2f} s", f"{two.seconds:.2f} s"),
            *(peer.over(one), peer.over(two), f"{one.seconds / two.seconds:.2f}×"),
            *(", ".join(errors), round(one.memory)),
        )


def memory(bench: Bench) -> None:
    model = "example:heat3d,grid=50"
    print_header(
        f"Sharing each factorization: {model}, order {ORDER}",
        *("ranks", "solver", "time", "MiB above idle, busiest rank", "share of 1 rank's"),
    )
    single = None
    for ranks, package in ((1, "cholmod"), (2, "mumps")):
        flags = ("--order", ORDER, "--group-size", ranks, "--linear-solver", package)
        run = bench.ours(model, *flags, ranks=ranks)
        used = run.memory - bench.idle_memory(ranks)
        single = single or used
        solver = ", ".join(run.result.details["linear_solver"]["packages"])
        print_row(ranks, solver, f"{run.seconds:.1f} s", round(used), f"{used / single:.0%}")


def solvers(bench: Bench) -> None:
    print_header(
        "The sparse solvers on the rail, order 40",
        *("model", "solver", "time", "steps", "factor columns", "HSV error"),
    )
    for model in ("rail_1357.mat", "rail_5177.mat", "rail_20209.mat", "rail_79841.mat"):
        for solver in ("adi", "galerkin-adi", "extended-krylov"):
            run = bench.ours(model, "--order", 40, "--solver", solver)
            record, widths = run.result.details["convergence"], run.result.details["factor_columns"]
            print_row(
                *(model, solver, f"{run.seconds:.1f} s", record.get("blocks", record["steps"])),
                *(", ".join(map(str, widths)), hsv_error(run.result.hsv, reference_hsv(model), 40)),
            )
