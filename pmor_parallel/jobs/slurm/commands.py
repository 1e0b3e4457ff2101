"""Calling SLURM's own programs."""

from __future__ import annotations

import os
import subprocess
from pathlib import Path

from pmor_parallel.core.errors import SetupError

_SECONDS = 120
# These say which cluster to talk to. The others of their kind describe the caller's own job.
_KEPT = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT")
# A user's defaults for these, such as SQUEUE_PARTITION, could hide the job that is meant.
_FILTERS = ("SQUEUE_", "SCANCEL_")


def call(*command: str, folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command,
            cwd=folder,
            env=_environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="surrogateescape",
            timeout=_SECONDS,
        )
    except OSError as error:
        raise SetupError(
            f"SLURM's {command[0]} cannot be run here ({error.strerror}). Use a cluster's login "
            "node. `pmor submit --dry-run` only prints the script, and `pmor reduce` runs here."
        ) from error
    except subprocess.TimeoutExpired as error:
        raise SetupError(
            f"{command[0]} gave no answer in {_SECONDS} s. See what `squeue` shows, and try again."
        ) from error


def complaint(result: subprocess.CompletedProcess[str]) -> str:
    return " ".join(result.stderr.split()).rstrip(".") or f"exit code {result.returncode}"


def _environment() -> dict[str, str]:
    dropped = (*_FILTERS, "SLURM_") if "SLURM_JOB_ID" in os.environ else _FILTERS
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_KEPT) or not name.startswith(dropped)
    }
