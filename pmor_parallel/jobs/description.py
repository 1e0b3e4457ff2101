"""What a reduction job is. Nothing here starts MPI."""

from __future__ import annotations

from dataclasses import dataclass

from pmor_parallel.core.options import Options


@dataclass(frozen=True)
class Job:
    model: str
    output: str
    options: Options
    dt: float | None = None
