"""From the name of a model to a distributed system."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from pmor_parallel.core.errors import InputError
from pmor_parallel.core.rows import RowSource
from pmor_parallel.examples.catalog import PREFIX, example_matrices
from pmor_parallel.formats.reading import read_model
from pmor_parallel.linalg.communicator import Communicator
from pmor_parallel.linalg.distribute import OnRoot
from pmor_parallel.systems.lti import LTISystem, Origin, with_origin


def load_system(
    model: str | os.PathLike[str], comm: Any = None, dt: float | None = None
) -> LTISystem:
    """Collective. Rank 0 reads and scatters, unless the format lets each rank read its rows."""
    ranks = Communicator(comm)
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"A model is named by a path or by example:NAME, not by {model!r}.")
    name = os.fspath(model)
    if name.startswith(PREFIX):
        return with_origin(
            LTISystem(**example_matrices(name), dt=dt or 0.0, comm=ranks), Origin(name)
        )
    held: dict[str, Any] = {}

    def read() -> Any:
        data = read_model(name)
        held.update(data.matrices)
        outline = {
            key: matrix if isinstance(matrix, RowSource) else OnRoot(matrix.shape, None)
            for key, matrix in held.items()
        }
        return outline, data.dt, Origin(name, data.checksums, tuple(data.notes))

    outline, stated, origin = ranks.on_root(read)
    if dt is None:
        dt = stated
    elif stated not in (None, dt):
        note = f"dt = {dt} was used in place of the model's own, {stated}"
        origin = replace(origin, notes=(*origin.notes, note))
    matrices = {
        key: replace(matrix, matrix=held.get(key)) if isinstance(matrix, OnRoot) else matrix
        for key, matrix in outline.items()
    }
    return with_origin(LTISystem(**matrices, dt=dt, comm=ranks), origin)
