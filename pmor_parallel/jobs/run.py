"""Carrying out a job on the ranks that have been started for it."""

from __future__ import annotations

from pathlib import Path

from pmor_parallel.core.errors import ConvergenceError
from pmor_parallel.core.progress import Monitor, RunLog
from pmor_parallel.core.result import Result
from pmor_parallel.formats.results import check_destination, save_result
from pmor_parallel.jobs.description import Job
from pmor_parallel.jobs.loading import load_system
from pmor_parallel.linalg.communicator import Communicator
from pmor_parallel.linalg.memory import keep_freed_blocks
from pmor_parallel.reduction.driver import reduce_system


def run_job(job: Job, comm: Communicator, monitor: Monitor | None) -> tuple[Result, Path]:
    """Load, reduce and save. Collective."""
    keep_freed_blocks()
    comm.on_root(check_destination, job.output)
    log = RunLog(monitor)
    with log.phase("load"):
        system = load_system(job.model, comm)
    try:
        with system:
            result = reduce_system(system, job.options, log)
    except ConvergenceError as error:
        if error.result is None:
            raise
        folder = _saved(error.result, job, comm)
        raise ConvergenceError(f"{error} What was reached is in {folder}.") from error
    return result, _saved(result, job, comm)


def _saved(result: Result, job: Job, comm: Communicator) -> Path:
    if result.basis:
        return save_result(result, job.output)
    return comm.on_root(save_result, result, job.output)
