"""`pmor reduce`."""

from __future__ import annotations

import argparse
import os
from functools import partial
from typing import Any

from pmor_parallel.cli import display
from pmor_parallel.cli.messages import exit_code_of, print_error
from pmor_parallel.core.errors import InputError
from pmor_parallel.core.launcher_environment import launcher
from pmor_parallel.core.options import DECLARATIONS, TIME_STEP, Options
from pmor_parallel.jobs import mpiexec
from pmor_parallel.jobs.description import Job


def declare(parser: argparse.ArgumentParser) -> None:
    parser.description = "Reduce MODEL, and write rom.mat and report.json to the folder OUT."
    parser.add_argument(
        "model", metavar="MODEL", help="a file, a folder, a manifest or example:NAME[,key=value]"
    )
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="the result's folder")
    parser.add_argument("--dt", type=float, metavar="T", help=TIME_STEP.help)
    for name, declared in DECLARATIONS.items():
        form: dict[str, Any] = {"type": declared.kind, "choices": declared.choices or None}
        if declared.kind is bool:
            is_on = getattr(Options, name)
            form = {"action": argparse.BooleanOptionalAction if is_on else "store_true"}
            form["default"] = None
        elif declared.is_list:
            form = {"metavar": declared.values[0], "nargs": "+"}
        elif len(declared.values) == 1:
            form["metavar"] = declared.values[0]
        elif declared.values:
            form |= {"metavar": declared.values, "nargs": len(declared.values)}
        parser.add_argument(f"--{name.replace('_', '-')}", help=declared.help, **form)
    parser.add_argument("--ranks", type=int, metavar="N", help="start N ranks with mpiexec")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    parser.add_argument("--debug", action="store_true", help="show a traceback with an error")


def run(arguments: argparse.Namespace, words: list[str]) -> int:
    options = Options.checked({name: getattr(arguments, name) for name in DECLARATIONS})
    job = Job(arguments.model, arguments.output, options, arguments.dt)
    ranks, started_by = arguments.ranks, launcher()
    if ranks is not None and ranks < 1:
        raise InputError(f"--ranks must be 1 or more, not {ranks}.")
    if started_by is None and ranks not in (None, 1):
        os.environ[display.TERMINAL_VARIABLE] = str(int(display.has_terminal()))
        mpiexec.relaunch(words, ranks)
    if started_by is not None and ranks is not None and started_by.size not in (None, ranks):
        raise InputError(
            f"--ranks is {ranks}, but {started_by.name} started {started_by.size}. Drop one."
        )
    mpiexec.prepare_direct_start()
    return _run_here(job, arguments)


def _run_here(job: Job, arguments: argparse.Namespace) -> int:
    from pmor_parallel.jobs.run import run_job
    from pmor_parallel.linalg.communicator import Communicator
    from pmor_parallel.linalg.failure import FailureLine

    comm = Communicator()
    line = FailureLine(comm)
    progress = display.ProgressDisplay() if comm.rank == 0 and not arguments.quiet else None
    try:
        try:
            result, folder = run_job(job, comm, progress)
        finally:
            if progress:
                progress.close()
    except Exception as error:
        line.fail(partial(print_error, error, arguments.debug), exit_code_of(error))
        return exit_code_of(error)
    if comm.rank == 0:
        display.print_summary(result, folder)
    return 0
