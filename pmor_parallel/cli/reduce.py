"""`pmor reduce`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from pmor_parallel.cli import display
from pmor_parallel.cli.arguments import declare_model, declare_options, model_of, options_of
from pmor_parallel.cli.ranks import declare_ranks, on_ranks
from pmor_parallel.core.extras import require_extra
from pmor_parallel.core.progress import Monitor
from pmor_parallel.jobs.description import Job

if TYPE_CHECKING:
    from pmor_parallel.linalg.communicator import Communicator


def declare(parser: argparse.ArgumentParser) -> None:
    parser.description = "Reduce MODEL, and write rom.mat and report.json to the folder OUT."
    declare_model(parser)
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="the result's folder")
    declare_options(parser)
    parser.add_argument("--verify", action="store_true", help="then run `pmor verify`")
    parser.add_argument("--report", action="store_true", help="verify, and write report.html")
    declare_ranks(parser)


def run(arguments: argparse.Namespace) -> int:
    job = Job(
        model_of(arguments),
        arguments.output,
        options_of(arguments),
        arguments.verify,
        arguments.report,
    )
    if job.report:
        require_extra("report")

    def work(comm: Communicator, monitor: Monitor | None) -> Any:
        from pmor_parallel.jobs.run import run_job

        return run_job(job, comm, monitor)

    return on_ranks(arguments, work, lambda done: display.print_summary(*done))
