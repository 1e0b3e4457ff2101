"""`pmor job`."""

from __future__ import annotations

import argparse
import json
import sys

from pmor_parallel.core.errors import InputError, PmorError, StoppedError
from pmor_parallel.jobs.slurm import Status, Submission, job_folder


def declare(parser: argparse.ArgumentParser) -> None:
    parser.description = "Act on the SLURM job that `pmor submit` last started for OUT."
    add = parser.add_argument
    add("action", choices=("status", "logs", "wait", "cancel"))
    add("output", metavar="OUT", help="the result's folder, as given to `pmor submit`")
    add("--follow", action="store_true", help="with logs: keep printing, and exit as wait does")
    add("--json", action="store_true", help="with status or wait: print JSON")


def run(arguments: argparse.Namespace) -> int:
    action = arguments.action
    if arguments.follow and action != "logs":
        raise InputError("--follow goes with `pmor job logs`.")
    if arguments.json and action not in ("status", "wait"):
        raise InputError("--json goes with `pmor job status` and `pmor job wait`.")
    job = Submission.at(job_folder(arguments.output))
    if action == "cancel":
        print(f"Job {job.number} {'is cancelled' if job.cancel() else 'had ended already'}.")
    elif arguments.follow:
        return _exit_code(job.wait(on_log=_show))
    elif action == "logs":
        _show(job.log())
    else:
        status = job.wait() if action == "wait" else job.status()
        facts = {"job": job.number, **status._asdict()}
        print(json.dumps(facts) if arguments.json else _described(job, status))
        return _exit_code(status) if action == "wait" else 0
    return 0


def _show(text: bytes) -> None:
    sys.stdout.buffer.write(text)
    sys.stdout.buffer.flush()


def _described(job: Submission, status: Status) -> str:
    details = [status.reason, status.exit_code and f"exit code {status.exit_code}"]
    because = ", ".join(str(detail) for detail in details if detail)
    advice = {
        "failed": " `pmor job logs` shows why.",
        "stopped": " Submit it again with --resume.",
    }.get(status.state, "")
    return f"Job {job.number}: {status.state}{f' ({because})' if because else ''}.{advice}"


def _exit_code(status: Status) -> int:
    if status.state == "failed" and status.exit_code == InputError.exit_code:
        return InputError.exit_code
    return {"done": 0, "stopped": StoppedError.exit_code}.get(status.state, PmorError.exit_code)
