"""Where the time goes, beside the work that cannot be avoided."""

from bench.measure import Bench
from bench.models import label
from bench.suites import dense, sparse
from bench.tables import Table, seconds

# Of one sign step over n³, by the form of the iterate. Only the inversion is counted.
_FLOPS = {"symmetric": 1, "standard": 2}


def floor(bench: Bench) -> list[Table]:
    return [_sparse(bench), _dense(bench)]


def _sparse(bench: Bench) -> Table:
    table = Table(
        *("model", "ranks", "start-up", "reading", "factorizations", "solves", "the rest"),
        *("factorizations and solves / all after start-up", "MiB, busiest rank"),
    )
    jobs = {}
    for model in sparse.cases(bench):
        jobs[label(model)] = sparse.our_runs(bench, model)
        if "convdiff" in model:
            jobs[f"{label(model)}, by LU"] = sparse.our_runs(
                bench, model, "--linear-solver", "petsc"
            )
    for name, runs in jobs.items():
        for ranks, run in enumerate(runs, 1):
            details = run.result.details
            job, reading = details["seconds"], details["phase_seconds"]["load"]
            counts = details["linear_solver"]
            factorizing, solving = counts["seconds"]["factorize"], counts["seconds"]["solve"]
            table.add(
                *(name, ranks, seconds(run.seconds - job), seconds(reading)),
                f"{seconds(factorizing)} ({counts['factorizations']})",
                f"{seconds(solving)} ({counts['solved_columns']})",
                seconds(job - reading - factorizing - solving),
                *(f"{(factorizing + solving) / job:.0%}", round(run.memory)),
            )
    return table


def _dense(bench: Bench) -> Table:
    gemm = {ranks: bench.on_ranks(ranks, "gemm.py", bench.sized(2048, 256)) for ranks in (1, 2)}
    table = Table(
        *("model", "n", "ranks", "whole command", "sign iteration", "steps"),
        *("GFlop/s", "GEMM's GFlop/s", "share"),
    )
    for model, runs in {**dense.rotated_runs(bench), **dense.larger_runs(bench)}.items():
        for ranks, run in enumerate(runs, 1):
            n, details = run.result.n, run.result.details
            record, spent = details["convergence"], details["phase_seconds"]["gramians"]
            rate = 1e-9 * record["steps"] * _FLOPS[record["form"]] * n**3 / spent
            table.add(
                *(label(model), n, ranks, seconds(run.seconds), seconds(spent), record["steps"]),
                *(round(rate), round(gemm[ranks]), f"{rate / gemm[ranks]:.0%}"),
            )
    return table
